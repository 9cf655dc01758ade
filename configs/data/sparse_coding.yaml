kind: sparse_coding
operator: null
dictionary: null
signals: null
codes: null
simulate: null # a function from a count to (signals, codes), as a _target_
dataset: null # a torch Dataset of (signal, code), as a _target_
layout: auto # rows or columns, for a file that fits both ways
m: 250
n: 500
density: 0.1 # or a range, such as [0.03, 0.17]
snr_db: 40 # or a range, or null for no noise
condition: null # m, n and condition may be ranges too
coherence: null
complex: false
seed: 0
train_size: null # 20,000
validation_size: null # 2,000
test_size: null # 1,000
