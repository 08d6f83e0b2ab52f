"""Input checks, the chain driver, the NumPyro kernels and `sample`."""
