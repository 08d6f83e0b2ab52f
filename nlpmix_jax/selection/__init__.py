"""Choosing the number of components by evidence, and fitting a chosen one by EM."""

from nlpmix_jax.selection.compare import select
from nlpmix_jax.selection.modes import Mode, mode
from nlpmix_jax.selection.ranking import Selection

__all__ = ["Mode", "Selection", "mode", "select"]
