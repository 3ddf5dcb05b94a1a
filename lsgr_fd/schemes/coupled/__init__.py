"""The weak forms of all regimes, joined by their links, as one scheme."""
