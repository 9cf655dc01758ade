# @package _global_
# The shipped network for every Lasso.
defaults:
  - override /model: any_lasso
  - override /data: family

lam: [0.007, 0.3]
data:
  m: [80, 180]
  redundancy: [0.9, 3.2]
  nonzeros: [0.1, 0.26]
  strength: [1, 10]
  snr_db: [20, 60]
  coherence: [0.3, 0.9]
  natural: 0.15
training:
  candidates: 4
trainer:
  max_steps: 10200
  check_val_every_n_epoch: 17
