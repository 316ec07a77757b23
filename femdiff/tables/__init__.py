"""Spreadsheets and text tables: their cells, headings and numbers, and their layout."""
