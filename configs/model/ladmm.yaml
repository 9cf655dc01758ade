# @package _global_
model:
  name: ladmm
  layers: 16
