criterion: targets # or objective, which needs no targets
schedule: joint # or layerwise
batch_size: 128
learning_rate: 0.03
matrix_learning_rate: 1.0e-4
