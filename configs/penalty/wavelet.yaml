name: TransformL1
transform:
  name: Wavelet
  wavelet: db4
  levels: 3
weights: 1.0
