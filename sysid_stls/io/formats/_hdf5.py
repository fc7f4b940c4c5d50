"""Loading the variables of a MATLAB v7.3 file, or the data sets of another HDF5 file.

Packed and missing values follow the CF conventions, which netCDF-4 files use too.
"""

import io
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, listing, quote
from sysid_stls._lazy import h5py
from sysid_stls.io._limits import check_bytes
from sysid_stls.io.formats._variables import Description, Variables
from sysid_stls.io.time._period import period_from

# Attributes that may calibrate the values, but by no agreed formula, and their neutral values.
_OTHER_SCALINGS = {
    **dict.fromkeys(("scale", "scaling", "scalefactor", "scalingfactor", "slope", "gain"), 1),
    **dict.fromkeys(("offset", "intercept"), 0),
}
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


def _text(node: Any, key: str) -> str:
    """Return an attribute that is one string or one number, or else ``""``."""
    values = np.ravel(node.attrs.get(key, ""))
    value = values[0] if values.size == 1 else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _matlab_class(node: Any) -> str:
    return _text(node, "MATLAB_class")


def _visit_node(variables: Variables, name: str, node: Any, depth: int) -> None:
    variables.descend(depth)
    # An object of an old class, such as iddata, is stored as a struct is.
    if "MATLAB_object_decode" in node.attrs and not isinstance(node, h5py.Group):
        variables.unreadable.append(name)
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
    variables.add(
        name, _unpacked(variables, name, node, array) if array.dtype.kind in "iuf" else array
    )
    unit = next(filter(None, (_text(node, key) for key in ("units", "unit", "Units", "Unit"))), "")
    periods = (
        period_from(key, _text(owner, key))
        for owner in (node, node.parent, node.file)
        for key in owner.attrs
        if period_from(key, "1")
    )
    width = min(array.shape) if array.ndim == 2 else 1
    units = [unit.partition(" since ")[0]] * width * bool(unit)
    variables.descriptions[name] = Description([], units, next(filter(None, periods), None))


def _unpacked(variables: Variables, name: str, node: Any, stored: Array) -> Array:
    """Return stored × scale_factor + add_offset, with NaN where a value is marked as missing."""
    is_unsigned = stored.dtype.kind == "i" and _text(node, "_Unsigned").lower() == "true"

    def numbers(key: str) -> Array:
        values = np.ravel(node.attrs.get(key, ()))
        return values if values.dtype.kind in "iuf" else values.astype(float)

    marks = np.concatenate([numbers("_FillValue"), numbers("missing_value")])
    is_missing = np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
    # The fill of HDF5 itself stands where nothing was written, but the usual one, 0, is a number.
    if node.fillvalue and (is_fill := stored == node.fillvalue).any():
        others = stored[~is_fill & ~is_missing]
        if not (others.size and others.min() < node.fillvalue < others.max()):
            is_missing |= is_fill
    if is_unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    else:
        for low in [*numbers("valid_min"), *numbers("valid_range")[:1]]:
            is_missing |= stored < low
        for high in [*numbers("valid_max"), *numbers("valid_range")[1:]]:
            is_missing |= stored > high
    scale, offset = ([*numbers(key), x][0] for key, x in (("scale_factor", 1), ("add_offset", 0)))
    if (scale, offset) != (1, 0):
        variables.remarks.note(f"{quote(name)} is unpacked as stored × {scale:g} + {offset:g}.")
    elif unused := [key for key in node.attrs if _is_other_scaling(node, key)]:
        # Whole numbers are a converter's counts; others have likely been calibrated already.
        remark = variables.remarks.note if stored.dtype.kind == "f" else variables.remarks.doubt
        remark(
            f"{quote(name)} has the attributes {listing(unused)}, which are not applied, since "
            "only scale_factor and add_offset have an agreed meaning. Its values are as stored."
        )
    if missing := int(is_missing.sum()):
        variables.remarks.note(f"{quote(name)} marks {count(missing, 'value')} as missing.")
    return np.where(is_missing, np.nan, stored.astype(float) * float(scale) + float(offset))


def _is_other_scaling(node: Any, key: str) -> bool:
    neutral = _OTHER_SCALINGS.get(key.lower().replace("_", ""))
    return neutral is not None and _text(node, key) not in (str(neutral), str(float(neutral)))
