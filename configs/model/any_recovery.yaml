# @package _global_
model:
  name: any_recovery
  layers: 16
target: truth
training:
  learning_rate: 0.007
  warm_up: 0.03
  median_weight: 0.3
  side_weight: 0.02
