"""Minimizers of one smooth function of a flat vector."""
