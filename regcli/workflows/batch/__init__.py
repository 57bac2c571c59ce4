"""`reg batch`: a manifest in, a result folder per row and a summary out."""
