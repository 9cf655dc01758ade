kind: emitters
size: 12 # pixels a side
zoom: 4
spot: 1.0 # σ, in pixels
density: 0.1 # emitters a pixel
background: 10.0
seed: 0
train_size: 20000 # used only for target=solution
validation_size: 100
test_size: 1000
