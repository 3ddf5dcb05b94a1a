"""Optimal transport and mesh movement."""
