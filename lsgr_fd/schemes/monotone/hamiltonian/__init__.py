"""The chain's equation at each site, for each way of stating a problem."""
