"""The true values of an HDF5 data set whose attributes scale it or mark missing values.

They follow the CF conventions, which netCDF-4 files use too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, listing, quote
from sysid_stls.io._table import Remarks

# Attributes that may calibrate the values, and their neutral values. Only CF has a formula.
_SCALINGS = {
    **dict.fromkeys(("scale", "scaling", "scalefactor", "scalingfactor", "slope", "gain"), 1),
    **dict.fromkeys(("offset", "addoffset", "intercept"), 0),
}
_MARKS = ("fillvalue", "missingvalue", "nodata", "nodatavalue")


def unpacked(name: str, node: Any, stored: Array, remarks: Remarks) -> Array:
    """Return stored × scale_factor + add_offset, with NaN where a value is marked as missing."""
    if stored.dtype.kind not in "iuf":
        if stored.dtype.names or stored.dtype.kind == "c":
            _remark_on_scalings(name, node, remarks.doubt)
        return stored
    is_missing = _marked(node, stored)
    is_unsigned = stored.dtype.kind == "i" and "true" in str(node.attrs.get("_Unsigned")).lower()
    if is_unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    scale = _per_channel(name, node, "scale_factor", 1)
    offset = _per_channel(name, node, "add_offset", 0)
    values = stored.astype(float) * scale + offset
    if not is_unsigned:
        is_missing |= _invalid(node, stored, values)
    if (scale != 1).any() or offset.any():
        shown = (", ".join(f"{number:g}" for number in part.ravel()) for part in (scale, offset))
        remarks.note("{} is unpacked as stored × {} + {}.".format(quote(name), *shown))
    else:
        # Whole numbers are a converter's counts; others have likely been calibrated already.
        known = stored[~is_missing & np.isfinite(stored)]
        are_counts = (known % 1 == 0).all()
        _remark_on_scalings(name, node, remarks.doubt if are_counts else remarks.note)
    if missing := int(is_missing.sum()):
        remarks.note(f"{quote(name)} marks {count(missing, 'value')} as missing.")
    return np.where(is_missing, np.nan, values)


def _plain(key: str) -> str:
    return key.lower().replace("_", "").replace(" ", "")


def _numbers(node: Any, key: str) -> Array:
    """Return an attribute's numbers, which may be written as text; none if it has none."""
    values = np.ravel(node.attrs.get(key, ()))
    try:
        return values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        return np.zeros(0)


def _marked(node: Any, stored: Array) -> Array:
    is_missing, is_float = np.zeros(stored.shape, bool), stored.dtype.kind == "f"
    for marks in (_numbers(node, key) for key in node.attrs if _plain(key) in _MARKS):
        is_missing |= np.isin(stored, marks.astype(stored.dtype) if is_float else marks)
    # The fill of HDF5 itself stands where nothing was written, but the usual one, 0, is a number.
    if node.fillvalue and (is_fill := stored == node.fillvalue).any():
        others = stored[~is_fill & ~is_missing]
        if not (others.size and others.min() < node.fillvalue < others.max()):
            is_missing |= is_fill
    return is_missing


def _invalid(node: Any, stored: Array, values: Array) -> Array:
    """Mark what is outside the valid range, which is of unpacked values if it has their type."""
    both, is_invalid = _numbers(node, "valid_range"), np.zeros(stored.shape, bool)
    for beyond, key, own in (np.less, "valid_min", both[:1]), (np.greater, "valid_max", both[1:]):
        for bound in (*_numbers(node, key), *own):
            is_unpacked = bound.dtype.kind == "f" and stored.dtype.kind != "f"
            is_invalid |= beyond(values if is_unpacked else stored, bound)
    return is_invalid


def _per_channel(name: str, node: Any, key: str, neutral: float) -> Array:
    """Return an attribute with one number, or one for each channel, shaped to broadcast."""
    numbers = _numbers(node, key).astype(float) if key in node.attrs else np.array([neutral])
    if numbers.size == 1:
        return numbers.reshape(())
    if node.ndim == 2 and numbers.size in node.shape:
        return numbers if numbers.size == node.shape[1] else numbers[:, None]
    raise InputError(
        f"the {key} of {quote(name)} is neither one number nor one for each channel; correct it."
    )


def _remark_on_scalings(name: str, node: Any, remark: Callable[[str], None]) -> None:
    # A group's "gain" or "offset" is as likely to be a setting of the experiment.
    found = [(node, key) for key in node.attrs if _plain(key) in _SCALINGS]
    found += [(node.parent, key) for key in ("scale_factor", "add_offset")]
    unused = [key for at, key in found if (_numbers(at, key) != _SCALINGS[_plain(key)]).any()]
    if unused:
        remark(
            f"{quote(name)} or its group has the attributes {listing(unused)}, which are not "
            "applied, since only a plain array's own scale_factor and add_offset have an agreed "
            "meaning. Its values are as stored."
        )
