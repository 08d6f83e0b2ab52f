"""Saving and loading a posterior. docs/saved-format.md describes the layout."""

import contextlib
import errno
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.host import double_precision
from nlpmix_jax.posterior.axes import Axes
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.storage import integrity
from nlpmix_jax.posterior.storage.encoding import ForeignFamily, decode, encode, encode_table
from nlpmix_jax.posterior.storage.netcdf import (
    Group,
    atomic_file,
    get_array,
    get_named,
    put_array,
    put_named,
)

# Earlier releases would ignore labels and covariates, so a file that holds them has the second.
FORMAT, KNOWN_ROWS_FORMAT = 1, 2
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Failures that say nothing of the file's contents.
_SYSTEM_ERRORS = (errno.EACCES, errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOENT)
FilePath = str | os.PathLike[str]
AnyFit = TypeVar("AnyFit", bound=Fit)


def write(
    path: FilePath,
    posterior: Fit | None,
    extra: dict[str, np.ndarray] | None = None,
    *,
    priors: bool | None = None,
) -> None:
    """Write a posterior, the named arrays of a checkpoint, or both, to one file, atomically.

    Args:
        priors: whether to compute and store the prior pmfs; by default, only without `extra`.
    """
    with atomic_file(path) as file:
        if posterior is not None:
            _write_posterior(file, posterior)
            if extra is None if priors is None else priors:
                _write_priors(file, posterior)
        if extra is not None:
            put_named(file.create_group("checkpoint"), extra)
        file.attrs["nlpmix_jax_format"] = KNOWN_ROWS_FORMAT if "known" in file.groups else FORMAT
        integrity.seal(file)


def read_extra(path: FilePath) -> dict[str, np.ndarray] | None:
    """The named arrays of a checkpoint, or None if the file has none."""
    with _opened(path) as file:
        return get_named(file["checkpoint"]) if "checkpoint" in file.groups else None


def read(path: FilePath, kind: type[AnyFit]) -> AnyFit:
    """The posterior in a file, as an instance of `kind`."""
    with _opened(path) as file:
        if "posterior" in file.groups or "checkpoint" not in file.groups:
            posterior = _read_posterior(file, kind)
            integrity.check_posterior(posterior)
            return posterior
    raise ValueError(
        f"{path} is the checkpoint of a run that was still in warm-up, so it has no draws yet. "
        "Repeat the call to sample with the same checkpoint= to continue it."
    )


def _write_arrays(
    group: Group, arrays: dict[str, np.ndarray], lead: tuple[str, ...], axes: Axes
) -> None:
    dims = {
        name: (*lead, *axes.names(name, value.shape[len(lead) :])) for name, value in arrays.items()
    }
    for dim in dict.fromkeys(dim for names in dims.values() for dim in names):
        if dim in axes.coords:
            put_array(
                group, dim, [str(label).replace("\0", "") for label in axes.coords[dim]], [dim]
            )
    put_named(group, arrays, dims)


def _write_draws(group: Group, draws: dict[str, np.ndarray], axes: Axes) -> None:
    lead = ("chain", "draw")
    for dim, size in zip(lead, next(iter(draws.values())).shape[:2], strict=True):
        put_array(group, dim, np.arange(size), [dim])
    _write_arrays(group, draws, lead, axes)


def _write_posterior(file: Group, posterior: Fit) -> None:
    components, axes = posterior.components, posterior.axes
    _write_draws(file.create_group("posterior"), posterior.draws, axes)
    if posterior.sample_stats:
        _write_draws(file.create_group("sample_stats"), posterior.sample_stats, Axes({}, {}))

    if posterior.warmup is not None:
        _write_arrays(file.create_group("warmup"), posterior.warmup, ("chain",), Axes({}, {}))

    group = file.create_group("components")
    put_array(group, "counts", components.counts, ["chain", "draw"])
    put_array(group, "weights", components.weights, ["component"])
    put_array(group, "sizes", components.sizes, ["component"])
    _write_arrays(group, components.parameters, ("component",), axes)

    group = file.create_group("allocations")
    put_array(group, "labels", posterior.allocations, ["chain", "kept", "observation"])
    group.attrs["stride"] = int(posterior.allocation_stride)

    group = file.create_group("observed_data")
    group.attrs["table"] = json.dumps(encode_table(posterior.data, group, "observation"))

    known = {"labels": posterior.labels, "covariates": posterior.covariates}
    if any(each is not None for each in known.values()):
        group = file.create_group("known")
        group.attrs["table"] = json.dumps(encode(known, group))

    group = file.create_group("model")
    parts = {"family": posterior.family, "attrs": posterior.attrs}
    for name, value in (parts | {"dims": axes.dims, "coords": axes.coords}).items():
        group.attrs[name] = json.dumps(encode(value, group))


def _write_priors(file: Group, posterior: Fit) -> None:
    group = file.create_group("induced_prior")
    for name in ("num_clusters", "num_components"):
        # Not every prior can be computed, and that must not cost the user the draws.
        try:
            pmf = getattr(posterior, f"prior_{name}_pmf")()
        except Exception as error:
            logging.getLogger("nlpmix_jax").info("The prior of %s is not saved: %r", name, error)
        else:
            put_array(group, name, pmf.index, [name])
            put_array(group, f"{name}_pmf", pmf, [name])


def _read_posterior(file: Group, kind: type[AnyFit]) -> AnyFit:
    def described(group: str, name: str) -> Any:
        return decode(json.loads(file[group].attrs[name]), file[group])

    data = described("observed_data", "table")
    try:
        family = described("model", "family")
        # What `bind` accepts can depend on the precision, and the run may have had float64.
        with double_precision(), usual_settings():
            family = None if family is None else family.bind(data)
    except ForeignFamily:
        family = None
    group = file["components"]
    components = Components(
        get_array(group, "counts"),
        get_array(group, "weights"),
        get_array(group, "sizes"),
        get_named(group),
    )
    group = file.groups.get("induced_prior")
    priors = {
        name: pd.Series(
            get_array(group, f"{name}_pmf"),
            pd.Index(get_array(group, name), name=name),
            name="probability",
        )
        for name in ("num_clusters", "num_components")
        if group is not None and name in group.variables
    }
    known = described("known", "table") if "known" in file.groups else {}
    return kind(
        labels=known.get("labels"),
        covariates=known.get("covariates"),
        draws=get_named(file["posterior"]),
        components=components,
        allocations=get_array(file["allocations"], "labels"),
        allocation_stride=int(file["allocations"].attrs["stride"]),
        data=data,
        family=family,
        attrs=described("model", "attrs"),
        axes=Axes(described("model", "dims"), described("model", "coords")),
        prior_pmfs=priors,
        sample_stats=get_named(file["sample_stats"]) if "sample_stats" in file.groups else None,
        warmup=get_named(file["warmup"]) if "warmup" in file.groups else None,
    )


@contextlib.contextmanager
def _opened(path: FilePath) -> Iterator[Group]:
    """The file, once it is known to be ours. Any failure to read it names the file."""
    import h5netcdf

    location = Path(path).expanduser()
    with open(location, "rb") as raw:
        start = raw.read(len(_SIGNATURE))
    foreign = f"{path} was not saved by nlpmix_jax"
    if not _SIGNATURE.startswith(start):
        raise ValueError(f"{foreign}: it is not a netCDF-4 file.")
    try:
        integrity.check_links(location)
        with h5netcdf.File(location, "r") as file:
            version = file.attrs.get("nlpmix_jax_format")
            if np.ndim(version) == 0 and version in (FORMAT, KNOWN_ROWS_FORMAT):
                integrity.check_layout(file)
                yield file
                return
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _SYSTEM_ERRORS:
            raise
        if isinstance(error, OSError) and "unable to lock" in str(error).lower():
            raise ValueError(
                f"{path} is locked, as it is while another program has it open for writing. Close "
                "it there, or load a copy."
            ) from error
        # What is damaged decides which library fails, and how.
        raise ValueError(
            f"{path} is cut short or damaged ({type(error).__name__}: {error}). Copy it again, or "
            "repeat the run."
        ) from error
    if isinstance(version, int | np.integer) and version > KNOWN_ROWS_FORMAT:
        raise ValueError(
            f"{path} is in the newer format {version}; this version reads up to "
            f"{KNOWN_ROWS_FORMAT}. Upgrade nlpmix_jax."
        )
    raise ValueError(f"{foreign}. Try arviz.from_netcdf or xarray.open_datatree.")
