kind: section
section: ??? # a file with the arrays train, validation and test, each of depth × trace
length: 128
traces: 32
interval: 0.002 # seconds
frequency: 30.0 # Hz
snr_db: 20
seed: 0
train_size: 2000 # used only for target=solution
validation_size: 32
test_size: 100
