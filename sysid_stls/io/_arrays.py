"""Loading the named arrays of .npy, .npz, MATLAB and HDF5 files."""

import io
import math
import zipfile

import numpy as np

from sysid_stls.io._matlab import load_hdf5, load_matlab
from sysid_stls.io._source import damaged, zip_kind
from sysid_stls.io._variables import Variables

_HDF5 = b"\x89HDF\r\n\x1a\n"


def load_variables(content: bytes) -> Variables | None:
    """Return the variables in `content`, or None if it is not a file of arrays."""
    if content.startswith(b"\x93NUMPY"):
        variables = Variables("NumPy file")
        with damaged(".npy file"):
            _add_npy(variables, "", content)
    elif zip_kind(content) == "npz":
        variables = Variables("NumPy archive")
        with damaged(".npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.namelist():
                _add_npy(variables, member.removesuffix(".npy"), archive.read(member))
    elif _HDF5 in (content[:8], content[512:520]):
        with damaged("MATLAB v7.3 or HDF5 file"):
            variables = load_hdf5(content)
    elif _is_matlab(content):
        with damaged("MATLAB file"):
            variables = load_matlab(content)
    else:
        return None
    return variables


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


def _add_npy(variables: Variables, name: str, content: bytes) -> None:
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
    array = np.load(io.BytesIO(content), allow_pickle=False)
    for member in array.dtype.names or ():
        variables.add(f"{name}.{member}".lstrip("."), array[member])
    if not array.dtype.names:
        variables.add(name, array)
