# @package _global_
# Fine-tunes the shipped prior for MRI. Add data.scans=FOLDER.
defaults:
  - override /model: conv_lfista
  - override /data: scans

checkpoint: image_prior_2
training:
  learning_rate: 0.005
  filter_learning_rate: 2.0e-4
trainer:
  max_steps: 300
  check_val_every_n_epoch: 1
