"""Directions from one-bit snapshots: their likelihood, its maximum and the doubts about it."""
