"""Loading a file of named arrays: NumPy's and MATLAB's here, and the others from their modules."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable

import numpy as np

from sysid_stls.io._limits import check_bytes
from sysid_stls.io._source import damaged, zip_kind
from sysid_stls.io.formats._hdf5 import load_hdf5
from sysid_stls.io.formats._iddata import describe_iddata
from sysid_stls.io.formats._instruments import is_uff, is_wav, load_tdms, load_uff, load_wav
from sysid_stls.io.formats._octave import is_octave_text, load_octave_text
from sysid_stls.io.formats._variables import Variables

_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED = 15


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

    file, is_v4 = io.BytesIO(content), 0 in content[:4]
    if not is_v4:
        check_bytes(_unpacked_size(content), "the unpacked file")
    # Read together, several class objects would draw SciPy's warning of a repeated name.
    for _, part in [("", file)] if is_v4 else scipy.io.matlab.varmats_from_mat(file):
        for name, value in scipy.io.loadmat(part).items():
            if not name.startswith("__"):
                variables.add_nested(name, value)


def _unpacked_size(content: bytes) -> int:
    """Add up the sizes that the variables declare, unpacking only their first bytes."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    position, total = 128, 0
    while position + tag.size <= len(content):
        kind, size = tag.unpack_from(content, position)
        position += tag.size
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(content[position : position + 1024], tag.size)
            total += tag.unpack(start)[1]
        position += size
    return total
