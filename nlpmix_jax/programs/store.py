"""The cache folder: private, bounded, and never a reason to fail."""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import platformdirs

SWITCH = "NLPMIX_JAX_CACHE"
_MOST_BYTES = 2**29
# Only files with these endings are ever deleted, since the user may name a folder that has others.
_WHOLE, _UNFINISHED = ".nlpmix-program", ".nlpmix-unfinished"
_CHECKSUM_BYTES = 32
_LOG = logging.getLogger("nlpmix_jax")


def folder() -> Path | None:
    """The cache folder, made if need be; None if it is off, out of reach or not private."""
    choice = os.environ.get(SWITCH, "")
    if choice.lower() in ("off", "0", "false", "no"):
        return None
    try:
        path = Path(choice or platformdirs.user_cache_dir("nlpmix_jax", False)).expanduser()
        path.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
        _report_refusal(path)
    except (OSError, RuntimeError) as error:
        _LOG.info("The cache folder is out of reach: %r", error)
    return None


def read(name: str) -> bytes | None:
    """What was written under this name, if it is whole and nobody else could have written it."""
    if (root := folder()) is None:
        return None
    path = root / (name + _WHOLE)
    try:
        with open(path, "rb") as file:
            # Asked of the open file, which cannot be swapped for another afterwards.
            if not _is_private(os.fstat(file.fileno())):
                _LOG.info("%s is not read, since another user can write to it.", path)
                return None
            checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    except FileNotFoundError:
        return None
    except OSError as error:
        _LOG.info("%s cannot be read: %r", path, error)
        return None
    if checksum != _checksum(name, packed):
        _LOG.info("%s is damaged, and is not read.", path)
        return None
    with _logged(f"{path} was not marked as used"):
        _mark_used(path)
    return zlib.decompress(packed)


def write(name: str, content: bytes) -> None:
    """Store `content` if that is possible. Readers see all of it or none."""
    if (root := folder()) is None:
        return
    packed = zlib.compress(content, 1)
    if _CHECKSUM_BYTES + len(packed) > _MOST_BYTES:
        _LOG.info("A program of %d bytes is too large for the cache folder.", len(packed))
        return
    # A read-only cache is a choice, so this is no warning.
    with _logged(f"A program was not written to {root}"):
        handle, draft = tempfile.mkstemp(_UNFINISHED, dir=root)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, packed) + packed)
            _mark_used(Path(draft))
            os.replace(draft, root / (name + _WHOLE))
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(root)


@contextlib.contextmanager
def _logged(failure: str) -> Iterator[None]:
    """Log an error of the file system, and go on."""
    try:
        yield
    except OSError as error:
        _LOG.info("%s: %r", failure, error)


@functools.cache
def _report_refusal(path: Path) -> None:
    # Not a Python warning, which a filter could turn into an error.
    _LOG.warning(
        f"Compiled programs are not cached, since another user can write to {path}. Set {SWITCH} "
        "to a folder of your own, or to off."
    )


def _evict(root: Path) -> None:
    """Delete the files used longest ago, a killed writer's among them, until the rest fit."""
    files, total = [], 0
    for path in root.iterdir():
        if path.suffix in (_WHOLE, _UNFINISHED):
            # Another process may be evicting too.
            with _logged(f"{path} was not measured"):
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with _logged(f"{path} was not evicted"):
                path.unlink()


def _mark_used(path: Path) -> None:
    # The file system's own clock can be too coarse to order two uses.
    os.utime(path, ns=(time.time_ns(),) * 2)


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """Loading a program runs it, so only this user may have written it."""
    if not hasattr(os, "geteuid"):
        # Windows has no such bits, and keeps a user's own folders private.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
