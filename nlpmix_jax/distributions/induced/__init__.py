"""The priors that a prior on weights induces on partitions, in float64 on the host."""
