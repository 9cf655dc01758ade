# @package _global_
# Recover photographs from a quarter of their pixel count in block measurements. For half, set data.ratio=0.5.
defaults:
  - override /data: image_cs

target: truth
training:
  batch_size: 128
trainer:
  max_steps: 800
evaluation:
  budget: 320
