# @package _global_
# True codes, over a range of densities and noise levels.
defaults:
  - override /model: lfista_adaptive

target: truth
data:
  density: [0.03, 0.17]
  snr_db: [20, 60]
