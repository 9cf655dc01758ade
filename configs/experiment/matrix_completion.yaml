# @package _global_
# Complete a low-rank matrix by the nuclear norm.
defaults:
  - override /data: matrix_completion

target: truth
training:
  batch_size: 16
trainer:
  max_steps: 500
evaluation:
  budget: 320
