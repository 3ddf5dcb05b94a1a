"""All that depends on the insides of Firedrake, PyOP2 and UFL."""
