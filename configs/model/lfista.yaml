# @package _global_
model:
  name: lfista
  layers: 16
  matrices: false
  init: classical # analytic needs matrices
