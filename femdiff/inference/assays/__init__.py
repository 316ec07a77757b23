"""Fits to the tables of assays."""
