name: Poisson
intercept: false
