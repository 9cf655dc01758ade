name: Logistic
intercept: false
