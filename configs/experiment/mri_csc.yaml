# @package _global_
# Reconstruct undersampled multi-coil MRI with a convolutional sparse code.
defaults:
  - override /data: mri_csc

target: truth
training:
  batch_size: 4
trainer:
  max_steps: 400
evaluation:
  budget: 160
