name: Fourier
mask: ???
real: false
