name: GroupLasso
groups: 5 # a size, lists of indices, or a file with a label for each atom
weights: 1.0
