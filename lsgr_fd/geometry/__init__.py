"""Meshes, their boundaries, and points in them."""
