defaults:
  - family
  - _self_

kind: patch_family
patches: 0.1 # a share of the problems, which are patches of photographs on learned dictionaries
