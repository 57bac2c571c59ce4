description: Affine, then nonparametric; works out the contrast by itself.
stages:
  - method: affine
  - method: nonparametric
