"""Directions from magnitudes alone: a subspace start, and least squares off the grid."""
