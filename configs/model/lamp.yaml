# @package _global_
model:
  name: lamp
  layers: 16
  init: analytic
