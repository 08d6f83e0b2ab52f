"""Refusing a damaged file before it can cost memory or give a wrong answer."""

import json
import math
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nlpmix_jax.posterior.diagnostics import watched_rows
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.storage.netcdf import Group

# Any other group is someone else's, and is never read.
_GROUPS = (
    "posterior",
    "sample_stats",
    "warmup",
    "components",
    "allocations",
    "observed_data",
    "known",
    "model",
    "induced_prior",
    "checkpoint",
)
_DESCRIPTIONS = ("names", "table", "family", "attrs", "dims", "coords")
# A file may have been compressed by another program. Deflate shrinks nothing by more than this.
_BEST_COMPRESSION = 1032


def seal(file: Group) -> None:
    """Give each group a checksum of the attributes that describe it."""
    for group in file.groups.values():
        group.attrs["checksum"] = _checksum(group)


def check_links(path: Path) -> None:
    """Refuse an HDF5 file whose contents are in other files, or whose groups are in a ring."""
    import h5py

    with h5py.File(path, "r") as file:
        groups = [file]
        for group in groups:
            for name in group:
                is_here = isinstance(group.get(name, getlink=True), h5py.HardLink)
                require(is_here, f"{name!r} is a link")
                if isinstance(item := group[name], h5py.Group):
                    require(item not in groups, f"{name!r} is a link")
                    groups.append(item)
                elif isinstance(item, h5py.Dataset):
                    require(not item.is_virtual and not item.external, f"{name!r} is a link")


def check_layout(file: Group) -> None:
    """Check the attributes, and that the arrays claim no more than the file holds."""
    claimed = 0.0
    for name in filter(file.groups.__contains__, _GROUPS):
        group = file[name]
        # Files of release 0.1 have no checksums.
        expected = _checksum(group)
        is_intact = group.attrs.get("checksum", expected) == expected
        require(is_intact, f"the attributes of {name!r} have been altered")
        keys = list(_references(group))
        require(len(set(keys)) == len(keys), f"{name!r} uses an array twice")
        for variable in group.variables.values():
            size = math.prod(map(int, variable.shape)) * max(np.dtype(variable.dtype).itemsize, 1)
            claimed += size / (_BEST_COMPRESSION if variable.compression else 1)
    require(claimed <= os.path.getsize(file.filename), "its arrays are larger than the file")


def check_posterior(posterior: Fit) -> None:
    """Check that the parts of a loaded posterior belong together."""
    parts, labels, stride = posterior.components, posterior.allocations, posterior.allocation_stride
    counts, draws, axes = parts.counts, posterior.draws, posterior.axes
    require(np.array_equal(counts, draws["num_components"]), "it has two sets of counts")
    clusters = draws["num_clusters"]
    require(all(each.dtype.kind in "iu" for each in (counts, clusters, labels)), "a count is real")
    for name, value in (draws | posterior.sample_stats).items():
        require(value.shape[:2] == counts.shape, f"{name!r} has the wrong number of draws")
    require(((clusters >= 1) & (clusters <= counts)).all(), "a count is out of range")
    total = counts.sum(dtype=np.float64)
    for name, value in (
        {"weights": parts.weights, "sizes": parts.sizes} | parts.parameters
    ).items():
        require(len(value) == total, f"{name!r} has the wrong number of components")
    require(stride > 0, "the stride is not positive")
    kept = counts[:, ::stride]
    require(labels.shape == (*kept.shape, len(posterior.data)), "the labels have the wrong shape")
    require(labels.min() >= 0 and (labels.max(axis=-1) < kept).all(), "a label is out of range")
    if posterior.labels is not None:
        codes = posterior.labels.cat.codes.to_numpy()
        agree = codes.shape == labels.shape[-1:] and ((codes < 0) | (labels == codes)).all()
        require(agree, "its draws contradict the known labels")
    if (coding := posterior.coding) is not None:
        expected = (len(posterior.data), *parts.parameters[coding.coefficient].shape[1:])
        require(coding.fitted.shape == expected, "its covariates have the wrong shape")
    if posterior.warmup is not None:
        shapes = dict.fromkeys(("num_clusters", "data_log_likelihood"), counts.shape[:1])
        shapes["allocations"] = (len(counts), watched_rows(len(posterior.data)).size)
        found = {name: value.shape for name, value in posterior.warmup.items()}
        require(found == shapes, "its notes of warm-up have the wrong shapes")
    for name, dims in axes.dims.items():
        are_names = isinstance(dims, tuple | list) and all(isinstance(dim, str) for dim in dims)
        require(are_names, f"the axes of {name!r} have no names")
    for lead, arrays in ((2, draws), (1, parts.parameters)):
        for name, value in arrays.items():
            shape = value.shape[lead:]
            for dim, size in zip(axes.names(name, shape), shape, strict=True):
                fits = isinstance(dim, str) and len(axes.coords.get(dim, range(size))) == size
                require(fits, f"the axis {dim!r} has the wrong labels")
    if (family := posterior.family) is not None:
        sizes = {dim: len(labels) for dim, labels in family.coords().items()}
        for name, dims in family.parameter_dims.items():
            shape = tuple(sizes[dim] for dim in dims)
            require(parts.parameters[name].shape[1:] == shape, f"{name!r} is of another family")


def require(condition: object, problem: str) -> None:
    """Raise `problem` unless `condition` holds."""
    if not condition:
        raise ValueError(problem)


def _checksum(group: Group) -> str:
    values = [str(group.attrs.get(name)) for name in (*_DESCRIPTIONS, "stride")]
    types = {key: each.attrs.get("original_dtype") for key, each in group.variables.items()}
    values += sorted(f"{key} {dtype}" for key, dtype in types.items() if dtype is not None)
    return f"{zlib.crc32(json.dumps(values).encode()):08x}"


def _references(group: Group) -> Iterator[str]:
    """The variables that the group's attributes point to."""
    for name in _DESCRIPTIONS:
        node = json.loads(group.attrs.get(name, "{}"))
        if name == "names":
            yield from node.values()
        else:
            yield from re.findall(r'(?<!\\)"(?:variable|missing)": "([^"]*)"', json.dumps(node))
