# @package _global_
model:
  name: lista_cpss
  layers: 16
  init: auto # classical for target=lasso, analytic for target=truth
  support: null # 1.3 times the density of the training codes
training:
  candidates: 6
trainer:
  max_steps: 1500
