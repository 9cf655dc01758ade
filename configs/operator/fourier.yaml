name: Fourier
mask: ???
real: false
centred: null
