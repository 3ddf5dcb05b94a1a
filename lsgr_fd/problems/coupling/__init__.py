"""Equations that read u at another place: regimes, jumps and actions."""
