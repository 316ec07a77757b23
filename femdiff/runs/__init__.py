"""The course of a run, by finite elements or on the lattice."""
