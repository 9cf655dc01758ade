name: Box
lower: 0.0
upper: null
