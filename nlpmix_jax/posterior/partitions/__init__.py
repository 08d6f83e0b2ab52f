"""From the labels of many draws to one partition, its uncertainty and its clusters."""
