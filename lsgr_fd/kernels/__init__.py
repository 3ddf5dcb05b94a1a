"""UFL printed as C, and evaluated at points."""
