"""Parameters from measurements: misfits, the search, and intervals."""
