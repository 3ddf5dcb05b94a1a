"""The schemes, and what least squares and the weak form share."""
