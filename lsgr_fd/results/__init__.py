"""What is done with u and g: solutions, files, plots and norms."""
