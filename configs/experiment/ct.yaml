# @package _global_
# Sparse-view CT of random ellipses.
defaults:
  - override /model: auto
  - override /data: ct

evaluation:
  budget: 160
