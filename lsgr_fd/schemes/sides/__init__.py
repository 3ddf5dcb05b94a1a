"""Boundary conditions on a mesh. Each kind is one class with its terms and checks."""
