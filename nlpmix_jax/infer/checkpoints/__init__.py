"""Saving a run so that the same call can continue it, in this release or a later one."""
