"""The discrete equations on one mesh: least squares, and the weak form."""
