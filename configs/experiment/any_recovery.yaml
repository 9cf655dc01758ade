# @package _global_
# The shipped network for the true codes under every dictionary.
defaults:
  - override /model: any_recovery
  - override /data: family

data:
  m: [80, 180]
  nonzeros: [0.1, 0.26]
  coherence: [0.2, 0.8]
  snr_db: [15, 50]
  noiseless: 0.35
  nonnegative: 0.1
  redundancy: [0.9, 3.5]
training:
  candidates: 4
trainer:
  max_steps: 8500
  check_val_every_n_epoch: 17
