# @package _global_
defaults:
  - override /data: images

model:
  name: conv_lfista
  layers: 6
  channels: 64
  context: 32
target: truth
training:
  batch_size: 4
  warm_up: 0.02
  side_weight: 0.0
trainer:
  max_steps: 5000
  check_val_every_n_epoch: 10
