"""Galerkin's method for u and g: least squares, and the weak form."""
