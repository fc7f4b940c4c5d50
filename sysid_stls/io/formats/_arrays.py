"""Loading the named arrays of .npy, .npz, MATLAB and HDF5 files.

Structs and cells are flattened. SciPy reads MATLAB files up to v7, and h5py reads v7.3.
"""

import io
import math
import struct
import zipfile
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls._lazy import h5py
from sysid_stls.io._limits import check_bytes, check_values
from sysid_stls.io._source import damaged, zip_kind

_MOST_TEXTS = 10_000
_HDF5 = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 32
_COMPRESSED = 15
# What one member of a struct or cell counts for against the limit on values: it is slow to visit.
_MEMBER_COST = 1000


@dataclass
class Variables:
    """Numeric arrays and strings by names such as ``run.out[0].data``.

    `dates` names the arrays that were dates and are now seconds, and `unreadable` the objects
    that only the program that wrote them can open.
    """

    format: str
    arrays: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    dates: set[str] = field(default_factory=set)
    unreadable: list[str] = field(default_factory=list)
    _reserved: int = 0

    def reserve(self, values: int) -> None:
        """Count `values` that are about to be loaded against the limit."""
        self._reserved += values
        check_values(self._reserved)

    def add(self, name: str, array: Array) -> None:
        """Keep an array of numbers, dates or strings, or each field of a structured array."""
        for member in array.dtype.names or ():
            self.add(f"{name}.{member}".lstrip("."), array[member])
        kind = array.dtype.kind
        if kind in "US" and array.size <= _MOST_TEXTS:
            for index, text in enumerate(array.ravel().tolist()):
                key = name if array.size == 1 else f"{name}[{index}]"
                self.texts[key] = text.decode(errors="replace") if kind == "S" else text
        elif kind in "Mm" and array.size:
            origin = array.flat[np.argmin(np.isnat(array))]
            self.arrays[name] = (array - origin).astype("m8[us]") / np.timedelta64(1, "s")
            self.dates.add(name)
        elif kind in "biufc":
            self.arrays[name] = np.asarray(array, dtype=complex if kind == "c" else float)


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
            variables = _load_hdf5(content)
    elif _is_matlab(content):
        with damaged("MATLAB file"):
            variables = _load_matlab(content)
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
    variables.add(name, np.load(io.BytesIO(content), allow_pickle=False))


def _load_matlab(content: bytes) -> Variables:
    """Return the variables of a MATLAB file up to v7."""
    import scipy.io

    is_v4 = 0 in content[:4]
    if not is_v4:
        check_bytes(_unpacked_size(content), "the unpacked file")
    variables = Variables("MATLAB v4 file" if is_v4 else "MATLAB v5 file")
    # Read together, several class objects would draw SciPy's warning of a repeated name.
    file = io.BytesIO(content)
    for _, part in [("", file)] if is_v4 else scipy.io.matlab.varmats_from_mat(file):
        for name, value in scipy.io.loadmat(part).items():
            if not name.startswith("__"):
                _visit(variables, name, value, 0)
    return variables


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


def _descend(variables: Variables, depth: int) -> None:
    variables.reserve(_MEMBER_COST)
    if depth > _DEEPEST:
        raise InputError(f"its structs are nested more than {_DEEPEST} deep; save plain arrays.")


def _visit(variables: Variables, name: str, value: Any, depth: int) -> None:
    _descend(variables, depth)
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        variables.unreadable.append(name if name != "None" else "an object")
    elif hasattr(value, "toarray"):
        variables.reserve(math.prod(value.shape))
        variables.add(name, value.toarray())
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names or value.dtype.kind == "O":
        for index, item in enumerate(value.ravel(order="F")):
            prefix = name if value.size == 1 else f"{name}[{index}]"
            for member in value.dtype.names or ():
                _visit(variables, f"{prefix}.{member}", item[member], depth + 1)
            if not value.dtype.names:
                _visit(variables, prefix, item, depth + 1)
    else:
        variables.reserve(value.size)
        variables.add(name, value)


def _load_hdf5(content: bytes) -> Variables:
    """Return the variables of a MATLAB v7.3 file, or the data sets of another HDF5 file."""
    variables = Variables("MATLAB v7.3 file" if content.startswith(b"MATLAB") else "HDF5 file")
    with h5py.File(io.BytesIO(content), "r") as file:
        for name in _members(file):
            if not name.startswith("#"):
                _visit_node(variables, name, file[name], 0)
    return variables


def _members(group: Any) -> list[str]:
    """Return a group's own members, in MATLAB's order. Links may lead to other files."""
    order = [b"".join(letters).decode() for letters in group.attrs.get("MATLAB_fields", ())]
    names = dict.fromkeys([*order, *group])
    return [name for name in names if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _visit_node(variables: Variables, name: str, node: Any, depth: int) -> None:
    _descend(variables, depth)
    if "MATLAB_object_decode" in node.attrs:
        variables.unreadable.append(name)
    elif "MATLAB_sparse" in node.attrs:
        variables.add(name, _dense(variables, node))
    elif isinstance(node, h5py.Group):
        for member in _members(node):
            child = node[member]
            is_struct_array = (
                isinstance(child, h5py.Dataset)
                and h5py.check_ref_dtype(child.dtype)
                and not _matlab_class(child)
            )
            if is_struct_array:
                _visit_references(variables, name, f".{member}", child, depth)
            else:
                _visit_node(variables, f"{name}.{member}", child, depth + 1)
    elif not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty") or not node.size:
        return
    elif h5py.check_ref_dtype(node.dtype):
        _visit_references(variables, name, "", node, depth)
    elif _matlab_class(node) == "char":
        letters = _read(variables, node).astype("<u2").tobytes()
        variables.texts[name] = letters.decode("utf-16-le", "replace")
    else:
        array = _read(variables, node)
        is_matlab = bool(_matlab_class(node)) or variables.format.startswith("MATLAB")
        variables.add(name, array.T if is_matlab and not array.dtype.names else array)


def _visit_references(variables: Variables, name: str, member: str, node: Any, depth: int) -> None:
    references = _read(variables, node).ravel()
    for index, reference in enumerate(references):
        prefix = name if len(references) == 1 else f"{name}[{index}]"
        if reference:
            _visit_node(variables, prefix + member, node.file[reference], depth + 1)


def _read(variables: Variables, node: Any) -> Any:
    if node.external or node.is_virtual:
        raise InputError(f"{node.name} is stored in another file; save it in this one.")
    variables.reserve(node.size)
    check_bytes(node.size * node.dtype.itemsize, "the unpacked file")
    array = np.asarray(node[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _dense(variables: Variables, group: Any) -> Any:
    starts = _read(variables, group["jc"]).astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    variables.reserve(math.prod(shape))
    if "data" not in group:
        return np.zeros(shape)
    data = _read(variables, group["data"])
    check_values(int(starts[-1]))
    dense = np.zeros(shape, dtype=data.dtype)
    dense[_read(variables, group["ir"]), np.repeat(np.arange(shape[1]), np.diff(starts))] = data
    return dense
