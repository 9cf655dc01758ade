# @package _global_
# unfold train --config-dir conf experiment=robust_pca
target: truth
operator:
  _target_: unfold.problems.Linear
  function: {_target_: torch.sum, _partial_: true, dim: 1}
  input_shape: [2, 20, 20]
penalty: {_target_: robust_pca.LowRankPlusSparse}
data:
  simulate: {_target_: robust_pca.draw, _partial_: true}
  validation_size: 64
  test_size: 128
trainer:
  max_time: "00:00:01:00"
training:
  batch_size: 16
