"""What a sweep asks of the weights, and each prior's answers."""
