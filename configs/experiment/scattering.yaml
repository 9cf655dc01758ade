# @package _global_
# Recover a radial potential from its Born amplitudes at few angles.
defaults:
  - override /data: scattering

target: truth
training:
  batch_size: 128
trainer:
  max_steps: 3000
evaluation:
  budget: 320
