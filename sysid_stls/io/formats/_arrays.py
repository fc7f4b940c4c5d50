"""Loading a file of named arrays: NumPy's and MATLAB's here, and the others from their modules."""

import io
import itertools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from sysid_stls.io._limits import check_bytes, check_values
from sysid_stls.io._source import damaged, zip_kind
from sysid_stls.io.formats._hdf5 import load_hdf5
from sysid_stls.io.formats._iddata import describe_iddata
from sysid_stls.io.formats._instruments import is_uff, is_wav, load_tdms, load_uff, load_wav
from sysid_stls.io.formats._octave import is_octave_text, load_octave_text
from sysid_stls.io.formats._variables import MEMBER_COST, Variables

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Types of data elements, and classes of arrays, in MAT-file version 5.
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_SPARSE, _OPAQUE = 5, 17
_CONTAINERS = (1, 2, 3, 16, _OPAQUE)  # after cell, struct, object and function


def load_variables(content: bytes, *, keep_sparse: bool = False) -> Variables | None:
    """Return the variables in `content`, or None if it is not a file of arrays."""
    if not (found := _format_of(content)):
        return None
    variables = Variables(found[0], keep_sparse)
    with damaged(variables.format):
        found[1](variables, content)
    variables.read_written_times()
    describe_iddata(variables)
    return variables


def _format_of(content: bytes) -> tuple[str, Callable[[Variables, bytes], None]] | None:
    """Return the format's name, and the function that loads it."""
    if content.startswith(b"\x93NUMPY"):
        return "NumPy file", _load_npy
    if zip_kind(content) == "npz":
        return "NumPy archive", _load_npz
    if _HDF5 in (content[:8], content[512:520]):
        return "MATLAB v7.3 file" if content.startswith(b"MATLAB") else "HDF5 file", load_hdf5
    if _is_matlab(content):
        return f"MATLAB v{4 if 0 in content[:4] else 5} file", _load_matlab
    if is_octave_text(content):
        return "text file of Octave", load_octave_text
    if is_wav(content):
        return "WAV file", load_wav
    if content.startswith(b"TDSm"):
        return "TDMS file", load_tdms
    return ("universal file (UFF)", load_uff) if is_uff(content) else None


def _is_matlab(content: bytes) -> bool:
    if content[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or content.startswith(b"MATLAB 5.0 MAT"):
        return True
    if len(content) < 24:
        return False
    # Version 4 has no mark: its header is a type, two sizes, a flag and the length of a name.
    kind, _, _, is_complex, name_length = np.frombuffer(content, "<u4", 5)
    return bool(
        kind < 53 and is_complex < 2 and 1 < name_length < 65 and chr(content[20]).isalpha()
    )


def _load_npz(variables: Variables, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.namelist():
            _load_npy(variables, archive.read(member), member.removesuffix(".npy"))


def _load_npy(variables: Variables, content: bytes, name: str = "") -> None:
    stream = io.BytesIO(content)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = getattr(np.lib.format, f"read_array_header_{1 if is_first_version else 2}_0")
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:  # loading it would run code from the file
        variables.unreadable.append(name or "the array")
        return
    variables.reserve(math.prod(shape))
    if math.prod(shape) * dtype.itemsize > len(content):
        raise EOFError(f"it is too short for its shape {shape}")
    variables.add(name, np.load(io.BytesIO(content), allow_pickle=False))


def _load_matlab(variables: Variables, content: bytes) -> None:
    import scipy.io

    # Read together, several class objects would draw SciPy's warning of a repeated name.
    for part in [content] if 0 in content[:4] else _single_variables(content):
        for name, value in scipy.io.loadmat(io.BytesIO(part)).items():
            if not name.startswith("__"):
                variables.add_nested(name, value)


def _single_variables(content: bytes) -> Iterator[bytes]:
    """Yield each variable of a version 5 file as a file of its own, unpacked and checked."""
    if len(content) < 128:
        raise EOFError("it ends within its header")
    order, unpacked = "<" if content[126:128] == b"IM" else ">", 0
    for kind, data in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(data[:1024], 8)
            kind, size = struct.unpack(f"{order}II", start)
            check_bytes(unpacked := unpacked + size, "the unpacked file")
            # Asking for one byte more makes zlib go on to its checksum.
            data = memoryview(zlib.decompressobj().decompress(data, size + 9))[8:]
            if len(data) > size:
                raise ValueError("a variable is longer than it says")
        if not data:
            raise EOFError("a variable has no content")
        _check_array(data, order)
        yield b"".join([content[:128], struct.pack(f"{order}II", kind, len(data)), data])


def _check_array(data: memoryview, order: str) -> None:
    """Check an array for SciPy, which allocates any size and crashes on a wrong type of value."""
    parts = _elements(data, order)
    if len(head := [part for _, part in itertools.islice(parts, 3)]) < 3:  # flags, shape and name
        if data:
            raise EOFError("an array has no header")
        return
    flags = struct.unpack_from(f"{order}I", head[0])[0]
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    if kind not in (_SPARSE, _OPAQUE):  # whose second parts count no entries
        entries = math.prod(np.frombuffer(head[1], f"{order}u4").tolist())
        check_values(entries * (MEMBER_COST if kind in _CONTAINERS else 1))
    if kind in _CONTAINERS:
        for member in (member for part, member in parts if part == _MATRIX):
            _check_array(member, order)
        return
    wanted = 1 + is_complex + 2 * (kind == _SPARSE)
    if sum(part in _VALUE_TYPES for part, _ in itertools.islice(parts, wanted)) < wanted:
        raise EOFError("an array lacks its values")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each data element."""
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8
        if short := kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, data[position - 4 : position - 4 + short]
        elif kind == _COMPRESSED and position + size > len(data):
            raise EOFError("it ends within a variable")
        else:
            yield kind, data[position : position + size]
            position += size + (0 if kind == _COMPRESSED else -size % 8)
    if position < len(data):
        raise EOFError("it ends within a variable")
