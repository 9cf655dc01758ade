# @package _global_
# Pieces of a reflectivity section under a Ricker wavelet. Add data.section=FILE.
defaults:
  - override /model: auto
  - override /data: section
