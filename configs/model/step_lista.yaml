# @package _global_
model:
  name: step_lista
  layers: 16
