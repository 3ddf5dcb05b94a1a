"""Transposed solves: derivatives of a solution by its data."""
