description: Frames of one scan whose contrast changes, as with an injected agent; the default of `reg series`.
stages:
  - method: rigid
    distance: mi
  - method: nonparametric
    distance: ngf  # aligns edges, whichever side of them is brighter
    regularizer: curvature
