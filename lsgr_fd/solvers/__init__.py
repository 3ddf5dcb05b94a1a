"""A form handed to PETSc's SNES: options, first guesses and stopping."""
