"""Runs of the automaton, and studies that take several runs."""
