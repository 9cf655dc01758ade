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
  - experiment: null

target: lasso
lam: 0.1
seed: 0
out: null
resume: null

hydra:
  output_subdir: null # a run's folder has its own config.yaml
  job_logging:
    root:
      handlers: []
    handlers: null
