# @package _global_
model:
  name: glista
  layers: 16
  init: auto # classical for target=solution, analytic for target=truth
target: truth
training:
  candidates: 6
trainer:
  max_steps: 1500
