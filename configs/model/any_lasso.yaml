# @package _global_
model:
  name: any_lasso
  layers: 16
training:
  learning_rate: 0.01
  median_weight: 0.2
  least_error: 1.0e-9
  side_weight: 0.02
