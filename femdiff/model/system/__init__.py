"""The equations of several populations and substances, as formulas."""
