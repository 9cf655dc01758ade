"""Fused CPU code: arrays in, arrays out. Importing a module from here imports Numba, so callers do it late."""
