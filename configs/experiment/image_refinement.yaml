# @package _global_
# Goes on from image_schedules with one task, on larger crops. The shipped prior had data.task=deblur, and then mri.
defaults:
  - image_schedules

data:
  size: 96
  task: deblur
  noise: [0.004, 0.03]
  validation_size: 8
training:
  learning_rate: 0.025
trainer:
  max_steps: 350
  check_val_every_n_epoch: 2
