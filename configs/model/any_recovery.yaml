# @package _global_
model:
  name: any_recovery
  layers: 16
  angles: false # two more features for the controller, as in the shipped network
target: truth
training:
  learning_rate: 0.01
  median_weight: 1.0
  side_weight: 0.02
