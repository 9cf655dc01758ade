# @package _global_
model:
  name: hyperlista
  layers: 16
target: truth
trainer:
  max_steps: 200
