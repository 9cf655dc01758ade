# @package _global_
model:
  name: lista
  layers: 16
  tied: true
  init: auto # classical for target=lasso, analytic for target=truth
  layer_steps: true
training:
  candidates: 4
trainer:
  max_steps: 1500
