"""An assay's table in any of its layouts, read as one row for each measurement."""
