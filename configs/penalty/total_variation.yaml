name: TotalVariation
isotropic: true
inner_iterations: 20
