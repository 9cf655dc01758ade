defaults:
  - _self_
  - evaluation: default

checkpoint: ???
data: {} # changes to the data that the network was trained on
lam: null # for a network that holds no problem: 0.1
out: null
