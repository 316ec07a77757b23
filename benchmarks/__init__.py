"""Timings and peak memory. Run `make bench` on an idle machine."""
