# @package _global_
# Denoise photographs by sparse coding of their patches.
defaults:
  - override /data: patches

target: truth
training:
  batch_size: 256
trainer:
  max_steps: 600
evaluation:
  budget: 320
