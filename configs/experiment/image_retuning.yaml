# @package _global_
# Goes on from image_prior with one task's schedule. image_prior_2 had all but denoise and mri.
defaults:
  - image_schedules

data:
  size: 80
  task: fourier
  validation_size: 16
trainer:
  max_steps: 1000
  check_val_every_n_epoch: 5
