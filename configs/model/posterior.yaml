# @package _global_
model:
  name: posterior
  layers: 8
  channels: 24
  block: 1 # so many entries a side of a 2-D code count as one place
  entries: 0 # the size of the codes, to learn a first variance for each entry
  search: null # at the end, average over the likely supports if that gains; false encodes faster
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
