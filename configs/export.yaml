defaults:
  - _self_
  - penalty: null

checkpoint: ???
output: ???
lam: null
data:
  dictionary: null
