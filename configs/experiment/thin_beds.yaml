# @package _global_
# Reflectors that are closer than their wavelet is wide.
defaults:
  - override /model: auto
  - override /data: thin_beds
