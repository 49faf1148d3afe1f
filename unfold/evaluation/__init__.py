"""Metrics, Monte Carlo comparison, benchmarks and plots."""
