"""reg beside greedy, ANTs and elastix on cases with ground truth."""
