kind: spikes
length: 256
interval: 0.002 # seconds
frequency: 30.0 # Hz
density: 0.05
snr_db: 20
seed: 0
train_size: 20000 # used only for target=solution
validation_size: 500
test_size: 1000
