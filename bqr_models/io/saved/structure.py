"""Checks for damage on which HDF5 would hang, exhaust the memory, or make up values.

A digest cannot replace them: an old file has none, and it does not show that `save` wrote the file.
"""

import itertools
import struct
from collections.abc import Iterator
from mmap import mmap
from typing import Any

from bqr_models.errors import InputError, printable

# The HDF5 File Format Specification, section III.E, describes a global heap. Each one has a
# signature, a version and a size, and each object in it has an index and a size.
_HEAP_START = b"GCOL\x01"
_HEAP_HEADER, _OBJECT_HEADER = struct.Struct("<8xQ"), struct.Struct("<H6xQ")
_ALIGNMENT = 8
# `save` compresses nothing, but a dimension without labels declares values that it does not store.
_MOST_DECLARED_PER_BYTE = 20
# How netCDF marks such a dimension.
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable."


def check_heaps(content: mmap) -> None:
    """Walk each heap of text before HDF5 does, since it never gets past an object of no length."""
    start = 0
    while 0 <= (start := content.find(_HEAP_START, start + 1)) <= len(content) - _HEAP_HEADER.size:
        (size,) = _HEAP_HEADER.unpack_from(content, start)
        at, end = start + _HEAP_HEADER.size, start + size
        if end > len(content):  # either HDF5 refuses it, or these bytes are data and no heap
            continue
        while at + _OBJECT_HEADER.size <= end:
            index, length = _OBJECT_HEADER.unpack_from(content, at)
            if index:  # object 0 is the free space, whose length already includes its header
                length += _OBJECT_HEADER.size + -length % _ALIGNMENT
            if not _OBJECT_HEADER.size <= length <= end - at:
                raise _damaged("its text cannot be read")
            at += length


def check_variables(root: Any, file_size: int) -> None:
    """Refuse an open HDF5 file unless it holds every value that it declares."""
    variables = list(_variables(root))
    check_declared_size(sum(variable.nbytes for variable in variables), file_size)
    for variable in variables:
        if not _is_stored(variable, file_size):
            raise _damaged(f"values of {printable(variable.name)!r} are missing")


def check_declared_size(declared: int, file_size: int) -> None:
    """Refuse a file that declares far more bytes than it has."""
    if declared > _MOST_DECLARED_PER_BYTE * file_size:
        raise _damaged(f"it declares {declared:,} bytes of values, and has only {file_size:,}")


def _variables(group: Any) -> Iterator[Any]:
    import h5py

    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise _damaged(f"{printable(name)!r} is only a link")
        if isinstance(member := group[name], h5py.Group):
            yield from _variables(member)
        elif isinstance(member, h5py.Dataset):
            yield member


def _is_stored(variable: Any, file_size: int) -> bool:
    """Whether reading gives stored values. HDF5 fills a chunk that it cannot find with NaN."""
    if variable.external or variable.is_virtual:
        return False
    if not variable.size or bytes(variable.attrs.get("NAME", b"")).startswith(_BARE_DIMENSION):
        return True
    if not 0 < variable.id.get_storage_size() <= file_size:
        return False
    if variable.chunks is None:
        return True
    sides = zip(variable.shape, variable.chunks, strict=True)
    for corner in itertools.product(*(range(0, length, step) for length, step in sides)):
        try:
            skipped_filters, _ = variable.id.read_direct_chunk(corner)
        except (RuntimeError, OSError):
            return False
        if skipped_filters and not variable.compression:  # its checksum would go unchecked
            return False
    return True


def _damaged(cause: str) -> InputError:
    return InputError(f"it is damaged, or is not a saved fit ({cause}).")
