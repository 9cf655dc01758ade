# @package _global_
# Image a sparse, non-negative sky from the Fourier samples on an array's tracks.
defaults:
  - override /data: interferometry

target: truth
training:
  batch_size: 16
trainer:
  max_steps: 600
evaluation:
  budget: 320
