name: NonUniformFourier
frequencies: ???
shape: ???
coils: null
