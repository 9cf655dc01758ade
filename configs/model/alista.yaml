# @package _global_
model:
  name: alista
  layers: 16
  support: null # 1.3 times the density of the training codes
trainer:
  max_steps: 3000
