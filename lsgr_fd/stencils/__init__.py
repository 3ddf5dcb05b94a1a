"""Monotone differences on any mesh: the geometry of a Markov chain."""
