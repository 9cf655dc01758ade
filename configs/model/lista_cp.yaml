# @package _global_
model:
  name: lista_cp
  layers: 16
  init: auto # classical for target=lasso, analytic for target=truth
trainer:
  max_steps: 2000
