enabled: true # whether training ends with an evaluation
budget: null # the most iterations a solver gets: 5,000 for target=lasso, 500 for target=truth
robustness: true
