"""Dictionaries that are learned: online from signals, or by gradients inside a larger model."""
