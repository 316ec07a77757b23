"""Case files: their schema, their units, and the tables that they name."""
