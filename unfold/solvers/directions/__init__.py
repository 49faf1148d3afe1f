"""What the one-bit direction finders share: their grid, their fit and our search."""
