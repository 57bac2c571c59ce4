"""Grids, images, transforms and the kernels that work on them."""
