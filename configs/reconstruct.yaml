defaults:
  - _self_
  - operator: null

task: ???
input: ???
output: ???
noise: null
checkpoint: null
device: cpu
kernel: null
mask: null
matrix: null
# mri
coils: null
coil_axis: null
centred: null
real: false
method: prior
lam: null
keep_samples: true
residual: null
# interferometry
field: 144
flux: 0.6
size: 48
loose: [LM]
starts: 8
seed: 0
