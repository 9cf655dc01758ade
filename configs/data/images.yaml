kind: images
images: null # a folder; null for scikit-image's photographs
held_out: null # its last images by name, for validation and the test; null for two sevenths
task: denoise # deblur, inpaint, image_cs, fourier, mri, general, or a list
size: 48
noise: null # a standard deviation or a range, for pixels from 0 to 1; null for the task's own range
ratio: [0.1, 0.5] # the share that is measured
kernel: null
mask: null
matrix: null
seed: 0
train_size: null # not used: crops are always new
validation_size: 20
test_size: 8
