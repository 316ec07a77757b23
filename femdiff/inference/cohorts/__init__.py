"""Many patients, of whom each visit is forecast from those before it, and scored."""
