name: TransformL1
transform:
  name: DCT
weights: 1.0
