kind: family
m: [64, 200]
n: null
redundancy: [0.7, 4] # n / m, unless n is given
nonzeros: [0.08, 0.26] # a share of the rank, unless density is given
density: null
condition: [2, 150]
coherence: [0.3, 0.95] # of neighbouring atoms
rank: [0.6, 1] # a share of min(m, n)
lengths: [1, 10] # the longest column over the shortest
strength: null # the strongest signal over the weakest
snr_db: [15, 60]
noiseless: 0.0 # a share of the problems
nonnegative: 0.15 # a share of the problems
natural: 0.0 # a share of the problems, which are like image patches
seed: 0
train_size: null # not used: problems are always new
validation_size: 32
test_size: 16
