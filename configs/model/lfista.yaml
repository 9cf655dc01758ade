# @package _global_
model:
  name: lfista
  layers: 16
  matrices: false
  init: classical # analytic needs matrices
  prox: null # a module or a function from codes to codes, as a _target_
training:
  learning_rate: 0.04
  warm_up: 0.05
  side_weight: 0.02
trainer:
  max_steps: 1100
