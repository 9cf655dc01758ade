name: Poisson
intercept: false
offset: null # a number, or a file with one for each count
