# @package _global_
# Reconstruct undersampled multi-coil MRI, sparse in wavelets.
defaults:
  - override /data: mri

target: truth
training:
  batch_size: 4
trainer:
  max_steps: 400
evaluation:
  budget: 320
