"""The error of a result, from a second one."""
