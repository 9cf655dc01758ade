kind: camera
images: null # a folder of grey photographs; null for scikit-image's
colour_images: null # a folder of large, clean colour photographs, whose fine texture the network learns to keep
material_images: null # a folder of clean colour pictures of wood, cloth, stone or print, used at their own size
held_out: null # its last images by name, for validation and the test; null for two sevenths
size: 96
seed: 0
train_size: null # not used: crops are always new
validation_size: 8
test_size: 4
