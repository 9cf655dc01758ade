name: GroupLasso
groups: 5 # a size, or lists of indices
weights: 1.0
