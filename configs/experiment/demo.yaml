# @package _global_
# A 16-layer LFISTA for the standard Lasso: the defaults.
target: lasso
lam: 0.1
