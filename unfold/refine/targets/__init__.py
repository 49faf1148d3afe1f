"""Radar targets off the grid: their one-bit likelihood, their number and their angles."""
