kind: thin_beds
length: 300
interval: 0.001 # seconds
frequency: 30.0 # Hz
spikes: 10
snr_db: 10
seed: 0
train_size: 20000 # used only for target=solution
validation_size: 500
test_size: 1000
