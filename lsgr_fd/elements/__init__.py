"""u and g in Lagrange elements: their quadrature points, integrals and matrices."""
