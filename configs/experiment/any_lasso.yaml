# @package _global_
# The shipped network for every Lasso.
defaults:
  - override /model: any_lasso
  - override /data: patch_family

lam: [0.005, 0.25]
model:
  coupled: true
  warm_dual: true
data:
  m: [90, 190]
  redundancy: [0.9, 3.2]
  nonzeros: [0.1, 0.26]
  strength: [1, 10]
  snr_db: [20, 60]
  coherence: [0.3, 0.9]
  natural: 0.04
training:
  batch_size: 48
  candidates: 4
  learning_rate: 0.01
trainer:
  max_steps: 9000
  check_val_every_n_epoch: 20
