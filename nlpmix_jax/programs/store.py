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
    if (home := folder()) is None:
        return None
    path = home / (name + _WHOLE)
    try:
        with open(path, "rb") as file:
            # Asked of the open file, which cannot be swapped for another afterwards.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, packed):
        _LOG.info("%s is damaged, and is not read.", path)
        return None
    with contextlib.suppress(OSError):
        _mark_used(path)
    return zlib.decompress(packed)


def write(name: str, content: bytes) -> None:
    """Keep `content` if that is possible. Readers see all of it or none."""
    if (home := folder()) is None:
        return
    packed = zlib.compress(content, 1)
    if _CHECKSUM_BYTES + len(packed) > _MOST_BYTES:
        return
    try:
        handle, draft = tempfile.mkstemp(_UNFINISHED, dir=home)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, packed) + packed)
            _mark_used(Path(draft))
            os.replace(draft, home / (name + _WHOLE))
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(home)
    except OSError as error:
        # A read-only cache is a choice, so this is no warning.
        _LOG.info("A program was not written to %s: %r", home, error)


@functools.cache
def _report_refusal(path: Path) -> None:
    # Not a Python warning, which a filter could turn into an error.
    _LOG.warning(
        f"Compiled programs are not kept, since another user can write to {path}. Set {SWITCH} to "
        "a folder of your own, or to off."
    )


def _evict(home: Path) -> None:
    """Delete the files used longest ago, a killed writer's among them, until the rest fit."""
    files, total = [], 0
    for path in home.iterdir():
        if path.suffix in (_WHOLE, _UNFINISHED):
            # Another process may be evicting too.
            with contextlib.suppress(OSError):
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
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
