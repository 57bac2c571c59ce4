description: The default without its full-resolution level.
stages:
  - method: affine
    iterations: [40, 20, 0, 0]
  - method: nonparametric
    iterations: [40, 30, 20, 0]
