"""The least squares of Lakkis and Mousavi."""
