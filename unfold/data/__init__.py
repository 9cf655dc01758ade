"""Synthetic problems, users' files, and targets from the solvers."""
