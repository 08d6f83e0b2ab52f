"""Saved files. docs/saved-format.md describes their layout."""
