"""Priors that push components apart, their normalising constants and their default scales."""
