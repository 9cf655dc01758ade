# @package _global_
# The shipped network for every Lasso.
defaults:
  - override /model: any_lasso
  - override /data: family

lam: [0.007, 0.3]
data:
  strength: [1, 10]
  snr_db: [5, 60]
  natural: 0.2
  redundancy: [0.8, 4]
training:
  candidates: 4
trainer:
  max_steps: 9000
  check_val_every_n_epoch: 10
