"""The weak form: Galerkin's method with upwinding."""
