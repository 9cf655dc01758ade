# @package _global_
# The filters of the shipped image prior. Add data.images=FOLDER.
defaults:
  - override /model: conv_lfista

data:
  held_out: 40
  size: 64
training:
  warm_up: 0.005
trainer:
  max_steps: 42000
  check_val_every_n_epoch: 40
  log_every_n_steps: 50
