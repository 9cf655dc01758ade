# @package _global_
# Sparse spikes under a Ricker wavelet.
defaults:
  - override /model: auto
  - override /data: spikes
