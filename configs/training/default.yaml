criterion: targets # or objective, which needs no targets
schedule: joint # or layerwise
batch_size: 64
candidates: null # batches' worth of signals searched for hard ones: 16 on a fused kernel, else 1
learning_rate: 0.03
matrix_learning_rate: 2.0e-3 # times 1/√m
