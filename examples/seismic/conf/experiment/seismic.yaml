# @package _global_
# unfold train --config-dir conf experiment=seismic data.codes.file=marmousi2.npz
target: truth
operator:
  _target_: unfold.problems.Linear
  function: {_target_: seismic.convolve, _partial_: true}
  input_shape: [128, 32]
data:
  codes:
    _target_: seismic.pieces
    file: ???
  snr_db: 20
trainer:
  max_time: "00:00:02:00"
training:
  batch_size: 4
