kind: directions
sensors: 16
directions: 64
sources: 5 # the most
snapshots: null
snr_db: 20
seed: 0
train_size: 20000 # used only for target=solution
validation_size: 500
test_size: 1000
