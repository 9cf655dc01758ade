defaults:
  - _self_
  - evaluation: default

checkpoint: ???
data: {} # changes to the data that the network was trained on
out: null
