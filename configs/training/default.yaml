criterion: targets # or objective, which needs no targets; or a loss(estimate, reference)
optimizer: null # Adam and Muon at the rates below; or a function from the parameters to an optimiser
schedule: joint # or layerwise
batch_size: 64
candidates: null # batches' worth of signals searched for hard ones: 16 on a fused kernel, else 1
learning_rate: 0.03
matrix_learning_rate: 2.0e-3 # times 1/√m
layer_learning_rate: 3.0e-3 # of PyTorch's own layers, and of a prox
part_learning_rate: 0.01 # of an operator's or a penalty's parameters, as a share of their size
filter_learning_rate: 3.0e-3 # Muon's; 0 freezes the filters
warm_up: 0.15 # the share of the steps over which the rates rise
decay: cosine # or linear
side_weight: 0.1 # of the loss at every fourth layer
median_weight: 0.0 # of the mean of each signal's own log error
least_error: 1.0e-16 # a relative squared error that is not worth lowering
