description: Chest CT of one person, at two visits or two breath levels. Give lung masks if you have them.
stages:
  - method: affine
    iterations: [60, 30, 10, 0]
  - method: nonparametric
    distance: {name: lncc, radius: 4, epsilon: 0.003}
    regularizer: curvature
    node_voxels: 3
    search: auto  # between breath levels, small vessels move further than any gradient sees
    iterations: [30, 25, 15]
