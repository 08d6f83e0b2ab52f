"""NumPyro distributions, their normalisers and the priors they induce on partitions."""
