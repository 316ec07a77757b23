"""A run by finite elements: its record, restarts, progress, warnings and error."""
