"""Known labels and covariates: reading them, and the answers that use them."""
