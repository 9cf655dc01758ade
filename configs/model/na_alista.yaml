# @package _global_
model:
  name: na_alista
  layers: 16
  support: null # 1.3 times the density of the training codes
  hidden: 32
target: truth
trainer:
  max_steps: 1500
