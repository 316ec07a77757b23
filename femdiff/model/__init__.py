"""The equations, with no solver in sight."""
