# @package _global_
# The shipped network for the true codes under every dictionary.
defaults:
  - override /model: any_recovery
  - override /data: family

model:
  angles: true
data:
  m: [96, 256]
  redundancy: [0.9, 3.5]
  nonzeros: [0.13, 0.27]
  coherence: [0.2, 0.8]
  snr_db: [15, 45]
  noiseless: 0.45
  nonnegative: 0.1
training:
  batch_size: 48
  candidates: 3
  learning_rate: 0.012
  warm_up: 0.03
  median_weight: 0.3
  side_weight: 0.01
trainer:
  max_steps: 9000
  check_val_every_n_epoch: 20
