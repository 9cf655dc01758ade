# @package _global_
model:
  name: variances
  layers: 8
  channels: 24
  block: 1 # so many entries a side of a 2-D code count as one place
  warm_start: 0 # iterations of ADMM before the layers; auto takes the count that pays
  warm_share: null # their λ over the largest correlation; by default the best on validation data
  spectral: false # run them by FFT if the operator turns out to be a convolution, as auto does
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
