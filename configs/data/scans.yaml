kind: scans
scans: ??? # a folder of fully sampled raw scans
size: 96 # of a crop; null for whole slices
ratio: [0.2, 0.4] # the share that is sampled
pattern: [regular, lines, points]
coil_axis: null
seed: 0
train_size: null # not used: masks are always new
validation_size: 6
test_size: 4
