"""Captures in; results and checkpoints in and out."""
