"""Other solvers of the same problems, each with its best fair settings."""
