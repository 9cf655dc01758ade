input: ???
output: ???
picture: null # beside the output, by default
atoms: 256
lam: null # 0.15, unless nonzeros is given
nonzeros: null
nonnegative_codes: false
nonnegative_atoms: false
start: null
size: 8 # of a patch, for images
batch_size: 512
max_steps: 2000
seed: 0
data:
  layout: auto
