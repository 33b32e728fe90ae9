"""The arrays of an `.npz` file, with their sizes known before any is read."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

Shapes = dict[str, tuple[int, ...]]

_DIRECTORY_ENTRY = b"PK\x01\x02"
# What zipfile and NumPy raise for an archive with wrong bytes.
_DAMAGE = (
    EOFError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def read(file: BinaryIO, admit: Callable[[Shapes, int], None]) -> dict[str, np.ndarray]:
    """Read an archive's arrays, after letting `admit` refuse their shapes and total size."""
    with _reporting_damage():
        archive = zipfile.ZipFile(file)
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise ValueError("it is a spreadsheet's own file. Save the sheet as CSV.")
    with _reporting_damage():
        # The directory has no checksum, and one wrong length there hides later arrays.
        if any(_DIRECTORY_ENTRY in m.comment + m.extra for m in members.values()):
            raise ValueError("its list of arrays is corrupt")
        headers = {key: _header(archive, member) for key, member in members.items()}
    for key, (_, dtype) in headers.items():
        if dtype.hasobject:
            raise ValueError(
                f"{key} is a pickled Python object, and sejax never unpickles a file. Save "
                "rectangular arrays of numbers, and leave out any argument that is None."
            )
    shapes = {key: shape for key, (shape, _) in headers.items()}
    admit(shapes, sum(member.file_size for member in members.values()))
    arrays = {}
    with _reporting_damage():
        # NumPy may stop short of a member's end, where its checksum would be tested.
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
        for key, member in members.items():
            with archive.open(member) as content:
                arrays[key] = np.lib.format.read_array(content, allow_pickle=False)
    return arrays


def _header(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[tuple[int, ...], np.dtype]:
    with archive.open(member) as content:
        is_short = np.lib.format.read_magic(content) == (1, 0)
        npy = np.lib.format
        shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(
            content
        )
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
        raise ValueError(f"{member.filename} is shorter than its shape, {shape}")
    return shape, dtype


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"it is damaged, cut short or not NumPy's ({error}). Save or copy it again."
        ) from None
