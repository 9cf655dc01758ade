# @package _global_
model:
  name: lista_cp
  layers: 16
  init: auto # classical for target=lasso, analytic for target=truth
training:
  candidates: 6
trainer:
  max_steps: 1500
