"""u and g in Lagrange elements: their points, planes, integrals and matrices."""
