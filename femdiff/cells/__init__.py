"""The bridge to the automaton: a case laid out on the lattice, its run, and its report."""
