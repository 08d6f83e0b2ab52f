"""Arrays in and out of netCDF groups, unchanged, and files that appear whole or not at all."""

import contextlib
import hashlib
import io
import json
import os
import re
import secrets
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

# An h5netcdf group. The library is imported only when a file is opened.
Group = Any
_ABANDONED_SECONDS = 5.0
# netCDF allows 256 bytes, and a name may yet get a suffix.
_LONGEST_NAME = 200
_RETRY_SECONDS = (0.05, 0.1, 0.2, 0.4)


def safe_name(name: str) -> str:
    """A name that netCDF accepts: other characters become their code point, as in a_2f_b."""
    escaped = re.sub(r"[^A-Za-z0-9_]", lambda found: f"_{ord(found[0]):x}_", name)
    escaped = escaped if escaped[:1].isalpha() else f"x{escaped}"
    if len(escaped) <= _LONGEST_NAME:
        return escaped
    return f"{escaped[: _LONGEST_NAME - 17]}_{hashlib.sha256(escaped.encode()).hexdigest()[:16]}"


def put_array(group: Group, name: str, value: Any, dims: Sequence[str] | None = None) -> str:
    """Store an array of numbers or text, and return the variable's name in the file."""
    import h5py

    array, key = np.asarray(value), safe_name(name)
    is_coordinate = dims is not None and list(dims) == [name]
    while not is_coordinate and (key in group.variables or key in group.dimensions):
        key += "_"
    if dims is None:
        dims = [f"{key}_dim_{axis}" for axis in range(array.ndim)]
    dims = [safe_name(dim) for dim in dims]
    for dim, size in zip(dims, array.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    if array.dtype.kind in "UO":
        variable = group.create_variable(key, dims, h5py.string_dtype(), data=array.astype(object))
    elif array.dtype.kind in "biuf":
        # netCDF has neither booleans nor half precision.
        wider: Any = {"bool": np.int8, "float16": np.float32}.get(array.dtype.name, array.dtype)
        stored = array.astype(wider, copy=False)
        checksum = {"fletcher32": True} if array.ndim and array.size else {}
        variable = group.create_variable(key, dims, stored.dtype, **checksum)
        if array.size:
            variable[...] = stored
        if stored.dtype != array.dtype:
            variable.attrs["original_dtype"] = array.dtype.name
    else:
        raise TypeError(f"Cannot save {name!r}, whose dtype is {array.dtype}.")
    return key


def get_array(group: Group, key: str) -> np.ndarray:
    """The array that `put_array` stored."""
    variable = group.variables[key]
    array = np.asarray(variable[...])
    if array.dtype.kind == "O":
        texts = [text.decode() if isinstance(text, bytes) else text for text in array.ravel()]
        return np.array(texts, dtype=object).reshape(array.shape)
    if (original := variable.attrs.get("original_dtype")) not in (None, "bool", "float16"):
        raise ValueError(f"{key!r} has the unknown dtype {original!r}")
    return array.astype(original or array.dtype, copy=False)


def file_size(group: Group) -> int:
    """The bytes in the file of this group, which bound any count that it can describe."""
    return os.path.getsize(group.filename) if group.parent is None else file_size(group.parent)


def put_named(group: Group, arrays: dict[str, Any], dims: dict[str, Any] | None = None) -> None:
    """Store arrays under any names, keeping their order."""
    keys = {
        name: put_array(group, name, value, (dims or {}).get(name))
        for name, value in arrays.items()
    }
    group.attrs["names"] = json.dumps(keys)


def get_named(group: Group) -> dict[str, np.ndarray]:
    """The arrays that `put_named` stored."""
    return {name: get_array(group, key) for name, key in json.loads(group.attrs["names"]).items()}


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Group]:
    """A new netCDF file that replaces `path` only once it is complete and on the disk."""
    import h5netcdf

    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot save to {path}: it is a folder or a device. Give a file name.")
    stem = f".nlpmix-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
    # A killed write leaves its partial file. A write still under way would have touched it lately.
    for leftover in target.parent.glob(f"{stem}-*.partial"):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                leftover.unlink()
    partial = target.with_name(f"{stem}-{secrets.token_hex(4)}.partial")
    # HDF5 can crash the process when a write fails, as on a full disk. So it writes to memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        yield file
    try:
        with open(partial, "xb") as written:
            written.write(image.getbuffer())
            written.flush()
            os.fsync(written.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        _replace(partial, target)
    except OSError as error:
        # It would name no file, or the partial one.
        error.filename = error.filename if error.errno is None else os.fspath(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader, such as a virus scanner, has either file open."""
    for pause in _RETRY_SECONDS:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)
