# @package _global_
model:
  name: learned_prox
  layers: 8
  channels: 32
  block: 2 # so many entries a side of a 2-D code count as one place
  complex: null # as the operator's adjoint is
  spectral: false # invert by FFT if the operator turns out to be a convolution, as auto does
  nonnegative: null # as the training codes are
  axes: null # those of the codes
target: truth
training:
  batch_size: null # by the codes' size and the time
  filter_learning_rate: 0.016
  warm_up: 0.03
  decay: linear
trainer:
  max_steps: -1
  max_time: "00:00:05:00"
evaluation:
  budget: 1000
