"""Where the classes in pickles of earlier releases now live. A pickle names each one's module."""

import importlib
import sys

_MODULES = {
    "distributions.jumps.base": "distributions.jumps.law",
    "distributions.repulsive.normal": "distributions.repulsive.means",
    "families.binomial": "families.counts.binomial",
    "families.categorical": "families.counts.categorical",
    "families.dirichlet": "families.counts.tallies",
    "families.gaussian": "families.normals.gaussian",
    "families.hierarchical_normal": "families.normals.hierarchical_normal",
    "families.multinomial": "families.counts.multinomial",
    "families.normal": "families.normals.normal",
    "families.poisson": "families.counts.poisson",
    "families.student_t": "families.normals.student_t",
    "infer.kernels.state": "infer.kernels.kernel_state",
    "posterior.relabel": "posterior.partitions.relabel",
    "selection.count_laws": "families.counts.count_laws",
    "selection.gaussian_laws": "families.normals.gaussian_laws",
    "selection.mixture": "selection.finite_mixtures",
    "selection.result": "selection.ranking",
}
# Classes that left a module which still exists, or changed their name.
_CLASSES = {
    "infer.kernels.kernel_state.Record": "infer.kernels.kernel_state.KernelRecord",
    "posterior.partitions.CredibleBall": "posterior.partitions.assessment.CredibleBall",
}


def register() -> None:
    """Let each old name find its module or class."""
    for old, new in _MODULES.items():
        sys.modules[f"nlpmix_jax.{old}"] = importlib.import_module(f"nlpmix_jax.{new}")
    for old, new in _CLASSES.items():
        (home, name), (new_home, new_name) = old.rsplit(".", 1), new.rsplit(".", 1)
        kind = getattr(importlib.import_module(f"nlpmix_jax.{new_home}"), new_name)
        setattr(importlib.import_module(f"nlpmix_jax.{home}"), name, kind)
