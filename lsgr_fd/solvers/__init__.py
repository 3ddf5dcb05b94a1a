"""A discretisation handed to PETSc's SNES. Nothing here knows a scheme."""
