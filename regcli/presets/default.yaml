description: Affine, then nonparametric; works out the contrast by itself.
stages:
  - method: affine
    iterations: [60, 40, 12, 0]  # the last is full resolution, which the next stage takes care of
  - method: nonparametric
