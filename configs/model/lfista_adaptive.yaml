# @package _global_
model:
  name: lfista_adaptive
  layers: 16
