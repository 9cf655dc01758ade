# @package _global_
# unfold train --config-dir conf experiment=discs
target: truth
operator: {_target_: unfold.problems.Radon, size: 48, angles: 12}
data:
  codes: {_target_: ct.discs}
  snr_db: 30
model:
  layers: 12
  prox: {_target_: ct.Prox}
trainer:
  max_time: "00:00:02:00"
training:
  batch_size: 4
