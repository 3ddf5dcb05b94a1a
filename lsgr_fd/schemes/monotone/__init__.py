"""The monotone scheme: a controlled Markov chain on the nodes of u."""
