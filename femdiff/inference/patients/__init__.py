"""Calibrating to a patient's scans, and forecasting."""
