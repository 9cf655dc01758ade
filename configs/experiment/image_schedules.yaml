# @package _global_
# The schedules of the shipped image prior. Add data.images=FOLDER, and the run of image_prior as checkpoint=DIR.
defaults:
  - override /model: conv_lfista

checkpoint: image_prior
data:
  held_out: 40
  size: 64
  task: [deblur, inpaint, image_cs, fourier, mri, general]
  validation_size: 18
  test_size: 6
training:
  batch_size: 1
  learning_rate: 0.03
  filter_learning_rate: 0
trainer:
  max_steps: 1500
  check_val_every_n_epoch: 6
