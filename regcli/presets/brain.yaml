description: Brains of different people, in the same contrast.
stages:
  - method: affine
    iterations: [60, 30, 10, 0]
  - method: nonparametric
    distance:
      - {name: lncc, radius: 3, epsilon: 0.001}
      - {name: ncc, weight: 5}  # tells grey from white matter where no edge is near
    stiffness: [2, 1, 0.5, 0.25]
    iterations: [40, 30, 20, 22]
