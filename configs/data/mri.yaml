kind: mri
size: 64
acceleration: 6
pattern: points # or lines
coil_count: 4
mask: null
coils: null
images: null
snr_db: 30
seed: 0
train_size: 600
validation_size: 16
test_size: 24
