defaults:
  - _self_
  - data: sparse_coding
  - training: default
  - trainer: default
  - evaluation: default
  - model: lfista
  - operator: null
  - loss: null
  - penalty: null
  - prox: null
  - criterion: null
  - optimizer: null
  - callbacks: null
  - logger: null
  - experiment: null
  - override hydra/job_logging: none

target: lasso # also called solution; or truth
lam: 0.1 # or a range, such as [0.01, 0.3]
checkpoint: null # a network to fine-tune
seed: 0
out: null
resume: null

hydra:
  output_subdir: null # a run's folder has its own config.yaml
