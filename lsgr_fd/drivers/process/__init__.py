"""The public calls that follow a process forward."""
