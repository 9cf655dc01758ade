# By network, the defaults under training. that differ when checkpoint= is given.
any_lasso:
  learning_rate: 0.002
any_recovery:
  learning_rate: 0.002
