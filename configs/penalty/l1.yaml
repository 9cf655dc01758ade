name: L1
weights: 1.0 # or a file
nonnegative: false
