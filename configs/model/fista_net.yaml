# @package _global_
model:
  name: fista_net
  layers: 7
  channels: 32
target: truth
training:
  batch_size: 1
  layer_learning_rate: 1.0e-3
  side_weight: 0.0
  warm_up: 0.03
  decay: linear
trainer:
  max_steps: -1
  max_time: "00:00:05:00"
evaluation:
  budget: 1000
