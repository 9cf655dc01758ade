defaults:
  - _self_
  - penalty: null

checkpoint: ???
input: ???
output: ???
lam: null
tol: null
details: null
data:
  dictionary: null
  layout: auto
