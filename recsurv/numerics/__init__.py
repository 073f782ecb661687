"""Risk sets, kernels, bandwidths, likelihoods and solvers: arrays in, arrays out."""
