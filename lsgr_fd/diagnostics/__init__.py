"""Whether the input is sound, and how good the answer is."""
