"""Pretrained networks, installed as `unfold.checkpoints`."""
