"""The numerical Hamiltonians, one for each way of stating a problem."""
