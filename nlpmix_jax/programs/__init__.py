"""Compiled programs, kept for this process and for the next."""
