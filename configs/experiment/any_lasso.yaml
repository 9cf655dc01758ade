# @package _global_
# The shipped network for every Lasso.
defaults:
  - override /model: any_lasso
  - override /data: family

lam: [0.007, 0.3]
data:
  strength: [1, 10]
  snr_db: [5, 60]
trainer:
  max_steps: 10000
  check_val_every_n_epoch: 10
