"""A bound on the error of u that has no unknown constant."""
