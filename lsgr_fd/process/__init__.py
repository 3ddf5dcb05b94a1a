"""The controlled process of a solution."""
