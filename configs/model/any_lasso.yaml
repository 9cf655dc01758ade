# @package _global_
model:
  name: any_lasso
  layers: 16
  coupled: false # three more scalars in each layer; the shipped network has this and the next
  warm_dual: false # start from a feasible dual
training:
  learning_rate: 0.007
  warm_up: 0.03
  median_weight: 0.15
  least_error: 1.0e-9
  side_weight: 0.02
