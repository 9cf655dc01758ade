# @package _global_
# The shipped network for the true codes under every dictionary.
defaults:
  - override /model: any_recovery
  - override /data: family

data:
  coherence: [0.2, 0.8]
  snr_db: [15, 50]
  noiseless: 0.3
  nonnegative: 0.1
trainer:
  max_steps: 10000
  check_val_every_n_epoch: 10
