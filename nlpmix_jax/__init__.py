"""Bayesian mixtures with an unknown number of components, for NumPyro."""
