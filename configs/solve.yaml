defaults:
  - _self_
  - operator: null
  - loss: null
  - penalty: null

input: ???
output: ???
details: null
skip_nan: false # give NaN codes for signals that hold NaN
lam: 0.1
solver: null # the fastest route
tol: 1.0e-6
max_iter: null # 10000; giving it asks for iterations
data:
  dictionary: null
  layout: auto
