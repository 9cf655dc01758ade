"""Metrics, the comparison with the classical solvers, and the report."""
