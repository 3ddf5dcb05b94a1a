"""Mesh movement: the ways a mesh may move, and how far it equidistributes."""
