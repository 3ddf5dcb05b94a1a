"""The numbers that a problem reads, and how their changes are followed."""
