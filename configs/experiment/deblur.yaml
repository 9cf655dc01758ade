# @package _global_
# Deblur photographs with total variation.
defaults:
  - override /data: deblur

target: truth
training:
  batch_size: 16
trainer:
  max_steps: 1000
evaluation:
  budget: 320
