"""Families for real numbers: Normal and Student-t components."""
