"""Positions from ranges: least squares on those that a robust cost keeps, and a status."""
