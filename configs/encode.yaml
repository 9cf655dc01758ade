defaults:
  - _self_
  - penalty: null

checkpoint: ???
input: ???
output: ???
lam: null
tol: null
details: null
skip_nan: false # give NaN codes for signals that hold NaN
data:
  dictionary: null
  layout: auto
