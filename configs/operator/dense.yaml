name: Dense
matrix: ???
shape: null # of the codes, if they are not vectors
snapshots: null
