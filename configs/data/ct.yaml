kind: ct
size: 128
angles: 30 # a count, or a list in degrees
noise: 0.05 # a share of the sinogram's mean
shells: 0.0 # the share of images like a head or a tooth
seed: 0
train_size: 1000 # used only for target=solution
validation_size: 12
test_size: 100
