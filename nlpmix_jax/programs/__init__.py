"""Compiled programs, cached for this process and for the next."""
