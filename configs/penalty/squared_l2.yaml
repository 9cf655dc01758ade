name: SquaredL2
