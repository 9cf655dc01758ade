# @package _global_
# Deblur photographs with total variation.
defaults:
  - override /data: deblur

target: truth
training:
  batch_size: 8
  learning_rate: 0.1
trainer:
  max_steps: 1000
evaluation:
  budget: 320
