name: Ball
radius: 1.0
