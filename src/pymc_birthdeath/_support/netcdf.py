"""Groups of arrays as the bytes of a NetCDF file with checksums, and back.

HDF5 only ever works in memory here. It can crash the process when a write to disk fails.

A file ends with a seal, the SHA-256 of all before it, which other readers ignore. Its arrays have
their own too, for when the end is what was damaged, or another program has written the file again.
"""

import hashlib
import io
import json
import re
import struct
import sys
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

_ENGINE: Any = "h5netcdf"
_CHECKSUMS = "birthdeath_checksums"
_SEAL, _SEAL_LENGTH = b"\nbirthdeath sha256 ", 83
_ONE_AT_A_TIME = threading.Lock()


class DamageError(ValueError):
    """A file is not as it was written. The message says how, without naming the file."""


def write(groups: xr.DataTree, path: Path) -> None:
    groups, buffer = groups.copy(), io.BytesIO()
    groups.attrs = {**groups.attrs, _CHECKSUMS: json.dumps(_checksums(groups))}
    # HDF5's own checksums are weaker, but ArviZ and other programs verify them.
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, array in node.data_vars.items()
            if array.dtype.kind in "iuf" and array.ndim and array.size
        }
        for node in groups.descendants
    }
    # With a Dask client, xarray would ask its scheduler for a lock, which a buffer cannot name.
    dask = sys.modules.get("dask")
    with _ONE_AT_A_TIME, dask.config.set(scheduler="synchronous") if dask else nullcontext():
        groups.to_netcdf(buffer, engine=_ENGINE, encoding=encoding)
    with path.open("wb") as file:
        file.write(buffer.getbuffer())
        file.write(_seal(buffer.getbuffer()))


def read(path: Path) -> tuple[xr.DataTree, bool]:
    """The groups, and whether the file has checksums. If they do not match: a DamageError."""
    content = path.read_bytes()
    if sealed := (seal := content[-_SEAL_LENGTH:]).startswith(_SEAL):
        if seal != _seal(memoryview(content)[:-_SEAL_LENGTH]):
            raise DamageError("its checksum does not match")
    else:
        _check_heaps(content)
    try:
        with h5py.File(io.BytesIO(content)) as file:
            dict(file.attrs)  # If h5netcdf fails on these, it fails again as it is deleted.
        with xr.open_datatree(io.BytesIO(content), engine=_ENGINE) as opened:
            groups = opened.load()
        stored = json.loads(groups.attrs.pop(_CHECKSUMS, "{}"))
    except MemoryError:
        raise
    except Exception as error:  # HDF5's come as many types.
        raise DamageError(f"it cannot be read as NetCDF ({error})") from error
    if stored and not sealed:
        found = _checksums(groups)
        if changed := [name for name in stored if found.get(name) != stored[name]]:
            raise DamageError(f"the checksum of {changed[0]} does not match")
    return groups, sealed or bool(stored)


def _seal(content: memoryview) -> bytes:
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


def _checksums(groups: xr.DataTree) -> dict[str, str]:
    """Hash the root's text and each array of numbers, however these are stored."""
    texts = {str(name): x for name, x in groups.attrs.items() if isinstance(x, str)}
    found = {name: hashlib.sha256(text.encode()) for name, text in texts.items()}
    for node in groups.descendants:
        for name, array in node.variables.items():
            if array.dtype.kind in "biuf":
                values = np.array(array.values, "<f8", order="C", ndmin=1)
                values[np.isnan(values)] = np.nan  # There are many patterns of bits for it.
                found[f"{node.path}/{name}"] = hashlib.sha256(values.data)
    return {name: checksum.hexdigest() for name, checksum in found.items()}


def _check_heaps(content: bytes) -> None:
    """HDF5 never returns from reading a global heap in which an object's header is zeros."""
    for heap in re.finditer(rb"(?s)GCOL\x01...(.{8})", content):
        place, end = heap.end(), min(len(content), heap.start() + int.from_bytes(heap[1], "little"))
        while place + 16 <= end:
            index, size = struct.unpack_from("<H6xQ", content, place)
            # Index 0 is the free space, whose size includes its header.
            step = 16 + -(-size // 8) * 8 if index else size
            if not 0 < step <= end - place:
                raise DamageError("its text cannot be read")
            place += step
