name: ElasticNet
l1_ratio: 0.5
nonnegative: false
