"""The generated pages of the manual, and the settings of its site."""
