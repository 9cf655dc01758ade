name: LeastSquares
intercept: false
