"""Families for counts and labels."""
