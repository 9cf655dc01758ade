defaults:
  - _self_
  - operator: null
  - loss: null
  - penalty: null

input: ???
output: ???
details: null
lam: 0.1
solver: fista
tol: 1.0e-6
max_iter: 10000
data:
  dictionary: null
  layout: auto
