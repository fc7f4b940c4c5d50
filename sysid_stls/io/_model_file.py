"""Writing and reading saved models: JSON with a checksum, in the format of `_model_format`."""

import base64
import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, InputError, errors_about, warn, worded
from sysid_stls.core.trajectory._problem import Assumptions
from sysid_stls.io._atomic import atomic_path
from sysid_stls.io._limits import MAX_BYTES, check_values
from sysid_stls.io._model_format import FORMAT, KINDS, VERSION
from sysid_stls.io._source import read_whole
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace

Class = TypeVar("Class", bound=type)

_CLASSES: dict[str, tuple[type, dict[str, str]]] = {}  # with the field that holds each key
_TYPES = {"b": "|b1", "i": "<i8", "f": "<f8", "c": "<c16"}
_LONGEST_READABLE = 1000
_OTHER_FORMATS = (".mat", ".npz", ".npy", ".csv", ".xlsx", ".gz")


def saved_as(kind: str, **renamed: str) -> Callable[[Class], Class]:
    """Make a dataclass hold a kind. A key is the field of its name, public or not, or `renamed`."""

    def register(cls: Class) -> Class:
        own = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)} | renamed
        _CLASSES[kind] = cls, {key: own[key] for key in KINDS[kind].names}
        return cls

    return register


saved_as("linear system")(StateSpace)
saved_as("experiments")(Experiments)
saved_as("assumptions")(Assumptions)


def check_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name that promises another format, and may well be that of the measurements."""
    if (suffix := _as_path(path).suffix.lower()) in _OTHER_FORMATS:
        mend = ", and run 'sysid-stls export' on that" if suffix == ".mat" else ""
        raise InputError(f"cannot write {path}: a model is saved as JSON; name it .json{mend}.")


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; pass a file's name.")
    return Path(path).expanduser()


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, leaving an existing file whole unless the new one is complete."""
    check_name(path)
    content = _encode(result)
    document = {"format": FORMAT, "version": VERSION, "sha256": _digest(content), "model": content}
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii") as stream:
        json.dump(document, stream, indent=1, allow_nan=False)
        stream.write("\n")
        size = stream.tell()
    if size > MAX_BYTES:
        warn(
            f"{path} is larger than the {MAX_BYTES / 2**20:,.0f} MiB that load reads, since it "
            "holds the data. Pickle the model, or fit a part of the record.",
            DataWarning,
        )


def read_model(path: str | os.PathLike[str]) -> Any:
    """Return the object in a file as it is stored."""
    file = _as_path(path)
    saver = worded("save()", command_line="'identify --save'")
    with errors_about(f"cannot read {path}"):
        content = read_whole(file)
        check_values(content.count(b","))  # each entry of a list takes memory, however short
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(
            f"{path} is not a saved model, or it is damaged: it is not complete JSON. "
            f"Pass a file that {saver} wrote."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved model; pass a file that {saver} wrote.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{VERSION}; upgrade sysid-stls."
        )
    if version not in range(1, VERSION + 1) or document.get("sha256") != _digest(
        document.get("model")
    ):
        raise InputError(
            f"{path} is damaged or was edited: its checksum or version is wrong. Restore it, or "
            "save the model again."
        )
    try:
        model = _decode(document["model"])
        if not KINDS[document["model"]["kind"]].is_model:
            raise TypeError("no model")
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        # The checksum is right, so the file is as its writer meant it.
        raise InputError(
            f"{path} holds what this release does not know ({error}), so a later release or "
            "another program wrote it; upgrade sysid-stls."
        ) from None
    return model


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if dataclasses.is_dataclass(value):
        kind = next(kind for kind, (cls, _) in _CLASSES.items() if type(value) is cls)
        fields = _CLASSES[kind][1].items()
        return {"kind": kind} | {key: _encode(getattr(value, name)) for key, name in fields}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return {"kind": "float", "value": str(value)}
    return value


def _encode_array(array: Array) -> dict[str, Any]:
    header = {"kind": "array", "type": _TYPES[array.dtype.kind], "shape": list(array.shape)}
    if array.size <= _LONGEST_READABLE and array.dtype.kind != "c" and np.isfinite(array).all():
        return header | {"values": array.ravel().tolist()}
    raw = array.astype(_TYPES[array.dtype.kind]).tobytes()
    return header | {"base64": base64.b64encode(raw).decode("ascii")}


def _decode(content: Any) -> Any:
    if isinstance(content, list):
        return tuple(_decode(item) for item in content)
    if not isinstance(content, dict):
        return content
    if content["kind"] == "float":
        return float(content["value"])
    if content["kind"] == "array":
        return _decode_array(content)
    cls, names = _CLASSES[content["kind"]]
    return cls(**{names[key]: _decode(item) for key, item in content.items() if key != "kind"})


def _decode_array(content: dict[str, Any]) -> Array:
    if content["type"] not in _TYPES.values():
        raise ValueError(f"an array of type {content['type']}")
    check_values(math.prod(max(int(size), 1) for size in content["shape"]))
    if "values" in content:
        return np.array(content["values"], content["type"]).reshape(content["shape"])
    raw = base64.b64decode(content["base64"], validate=True)
    return np.frombuffer(raw, content["type"]).reshape(content["shape"]).copy()
