"""Losses, the Lightning module and its data."""
