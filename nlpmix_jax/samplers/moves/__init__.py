"""Moves that a sweep makes beside the paper's steps, one to a file. `move.py` says what one is."""
