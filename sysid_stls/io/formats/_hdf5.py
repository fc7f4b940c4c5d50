"""Loading the variables of a MATLAB v7.3 file, or the data sets of another HDF5 file."""

import io
import re
from typing import Any

import numpy as np

from sysid_stls._errors import InputError
from sysid_stls._lazy import h5py
from sysid_stls.io._limits import check_bytes
from sysid_stls.io.formats._packing import unpacked
from sysid_stls.io.formats._variables import Description, Variables
from sysid_stls.io.time._period import period_from

_UNIT_KEYS = ("units", "unit", "Units", "Unit")
_PANDAS_TIMES = re.compile(r"(datetime64|timedelta64)(?:\[(\w+).*\])?")
_EMPTY_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def load_hdf5(variables: Variables, content: bytes) -> None:
    """Add everything that the file itself holds."""
    with h5py.File(io.BytesIO(content), "r") as file:
        for name in _members(file):
            if not name.startswith("#"):
                _visit_node(variables, name, file[name], 0)


def _members(group: Any) -> list[str]:
    """Return a group's own members, in MATLAB's order. Links may lead to other files."""
    order = [b"".join(letters).decode() for letters in group.attrs.get("MATLAB_fields", ())]
    names = dict.fromkeys([*order, *group])
    return [name for name in names if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def _texts(values: Any) -> list[str]:
    return [
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in np.ravel(values)
    ]


def _text(node: Any, key: str) -> str:
    """Return an attribute that is one string or one number, or else ``""``."""
    texts = _texts(node.attrs.get(key, ()))
    return texts[0] if len(texts) == 1 else ""


def _matlab_class(node: Any) -> str:
    return _text(node, "MATLAB_class")


def _visit_node(variables: Variables, name: str, node: Any, depth: int) -> None:
    variables.descend(depth)
    # An object of an old class, such as iddata, is stored as a struct is.
    if "MATLAB_object_decode" in node.attrs and not isinstance(node, h5py.Group):
        variables.unreadable.append(name)
    elif _text(node, "CLASS") == "TINDEX":  # PyTables' search index for a table of pandas
        variables.remarks.note("The names and dates of pandas' format='table' are not read.")
    elif "MATLAB_sparse" in node.attrs:
        variables.add_sparse(name, _sparse(variables, node))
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
    elif _matlab_class(node) or variables.format.startswith("MATLAB"):
        array = _read(variables, node)
        variables.add(name, array if array.dtype.names else array.T)
    elif not _text(node, "NAME").startswith(_EMPTY_DIMENSION):
        _add_data_set(variables, name, node)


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


def _sparse(variables: Variables, group: Any) -> Any:
    import scipy.sparse

    starts = _read(variables, group["jc"]).astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    rows = _read(variables, group["ir"]).astype(np.int64)
    return scipy.sparse.csc_array((_read(variables, group["data"]), rows, starts), shape)


def _add_data_set(variables: Variables, name: str, node: Any) -> None:
    array = _read(variables, node)
    if "OCTAVE_RANGE_NELEM" in node.attrs:
        variables.reserve(length := int(node.attrs["OCTAVE_RANGE_NELEM"]))
        variables.add(name, array["base"] + array["increment"] * np.arange(length))
    elif times := _PANDAS_TIMES.fullmatch(_text(node, "kind") or _text(node, "value_type")):
        variables.add(name, array.view(f"{times[1]}[{times[2] or 'ns'}]"))
    elif h5py.check_string_dtype(node.dtype):
        variables.add(name, array.astype(bytes))
    else:
        variables.add(name, unpacked(name, node, array, variables.remarks))
    periods = (
        period_from(key, _text(owner, key))
        for owner in (node, node.parent, node.file)
        for key in owner.attrs
        if period_from(key, "1")
    )
    width = min(array.shape) if array.ndim == 2 else 1
    units = next(filter(None, (_texts(node.attrs.get(key, ())) for key in _UNIT_KEYS)), [])
    units = [unit.partition(" since ")[0] for unit in units] * (width if len(units) == 1 else 1)
    labels = _labels(variables, name, node)
    variables.descriptions[name] = Description(labels, units, next(filter(None, periods), None))


def _labels(variables: Variables, name: str, node: Any) -> list[str]:
    """Return the names that Octave and pandas keep apart from the data."""
    if "OCTAVE_NEW_FORMAT" in node.parent.attrs:
        return [node.parent.name.rpartition("/")[2]]
    items = name.rpartition(".")[2].replace("_values", "_items")
    if _text(node.parent, "pandas_type") == "frame" and f"{items}_variety" in node.parent.attrs:
        is_named = items.startswith("block") and items in _members(node.parent)
        return _texts(_read(variables, node.parent[items])) if is_named else []
    return []
