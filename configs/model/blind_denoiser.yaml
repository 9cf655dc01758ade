# @package _global_
defaults:
  - override /data: camera

model:
  name: blind_denoiser
  layers: 1
  channels: 32
  extra_blocks: 0
  fine_blocks: 0
target: truth
training:
  batch_size: 6
  filter_learning_rate: 4.0e-3
  layer_learning_rate: 1.0e-3
  warm_up: 0.02
  decay: linear
trainer:
  max_steps: -1
  max_time: "00:00:40:00"
  check_val_every_n_epoch: 10
