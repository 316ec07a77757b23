"""What a run leaves: tables, fields, images, pictures and the report."""
