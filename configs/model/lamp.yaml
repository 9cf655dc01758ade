# @package _global_
model:
  name: lamp
  layers: 16
  init: analytic
training:
  candidates: 6
trainer:
  max_steps: 1500
