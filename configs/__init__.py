"""Hydra configuration, installed as `unfold.configs`."""
