"""Sparse vectors from signs: their logistic likelihood, and the search for its support."""
