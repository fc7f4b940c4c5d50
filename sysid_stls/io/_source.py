"""Getting a file's bytes from a path, a file object or standard input, and unpacking them."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sysid_stls._checks import suggest
from sysid_stls._errors import InputError, listing
from sysid_stls.io._limits import check_bytes
from sysid_stls.io._table import Remarks

_CHUNK = 2**24
_PACKINGS: dict[str, tuple[bytes | tuple[bytes, ...], Any]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (tuple(b"BZh%d1AY" % level for level in range(1, 10)), bz2.open),
    "xz": (b"\xfd7zXZ\x00", lzma.open),
}


def source_name(source: Any) -> str:
    """Return what messages call a file."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if not hasattr(source, "read"):
        raise InputError(f"path is a {type(source).__name__}; pass a file's name or a file object.")
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the stream"


def split_part(source: Any) -> tuple[Any, str | None]:
    """Split the likes of ``data.mat:run2`` into a file and a part, unless that names a file."""
    if isinstance(source, str | os.PathLike) and not os.path.lexists(os.path.expanduser(source)):
        name = os.fsdecode(source)
        for colon in re.finditer(":(?=.)", name):
            if os.path.isfile(os.path.expanduser(file := name[: colon.start()])):
                return file, name[colon.end() :]
    return source, None


@contextmanager
def damaged(what: str) -> Iterator[None]:
    """Report whatever a library raises on a broken file as bad input."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the readers of binary formats promise no particular class
        raise InputError(
            f"this {what} is damaged or cut short ({error or type(error).__name__}); "
            "save or copy it again."
        ) from None


def optional_reader(module: str, what: str) -> Any:
    """Import a library of the extra ``formats``, which is needed to read `what`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {what} needs {module.partition('.')[0]}; install it with "
            "pip install 'sysid-stls[formats]', or save the data as CSV."
        ) from None


def read_bytes(source: Any, remarks: Remarks | None = None) -> bytes:
    """Return a file's content, unpacked."""
    content, remarks = _read_source(source), remarks or Remarks()
    for packing, (magic, open_packed) in _PACKINGS.items():
        if content.startswith(magic):
            with damaged(f"{packing} file"), open_packed(io.BytesIO(content)) as stream:
                content = _read_limited(stream, "the unpacked file")
            remarks.note(f"Unpacked from {packing}.")
    if zip_kind(content) == "archive":
        content = _only_member(content)
        remarks.note("Unpacked from zip.")
    if not content:
        raise InputError("the file is empty.")
    return content


def _read_source(source: Any) -> bytes:
    if hasattr(source, "read"):
        return _read_limited(source, "the stream")
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in; pipe a file in, or give its name.")
        return _read_limited(getattr(sys.stdin, "buffer", sys.stdin), "the input")
    return read_whole(Path(os.path.expanduser(source)))


def read_whole(path: Path) -> bytes:
    """Return the content of a file or a device as it is, within the limit."""
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else _read_limited(stream, "the file")
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.glob("*")]
        raise InputError(f"there is no such file.{suggest(path.name, neighbours)}") from None
    except IsADirectoryError:
        raise InputError("this is a folder; give a file in it.") from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}.") from None


def _read_limited(stream: Any, what: str) -> bytes:
    content = io.BytesIO()
    try:
        while chunk := stream.read(_CHUNK):
            is_text = isinstance(chunk, str)
            content.write(chunk.encode(errors="surrogateescape") if is_text else chunk)
            check_bytes(content.tell(), what)
    except UnicodeError as error:
        raise InputError(f"{error}; open the file in binary mode, or pass its name.") from None
    return content.getvalue()


def zip_kind(content: bytes) -> str | None:
    """Tell "xlsx", "ods", "npz" and another "archive" apart, and check the unpacked size."""
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    with damaged("zip, .xlsx or .npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), "the unpacked file")
        names = archive.namelist()
    if "xl/workbook.bin" in names:
        raise InputError("this is an .xlsb workbook; save it as .xlsx or CSV.")
    if "content.xml" in names:
        return "ods"
    if any(name.startswith("xl/") for name in names):
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in names) else "archive"


def _only_member(content: bytes) -> bytes:
    with damaged("zip file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        names = [name for name in names if not name.startswith("__MACOSX/")]
        if len(names) != 1:
            raise InputError(f"this archive holds {listing(names)}; unpack it and give one file.")
        return archive.read(names[0])
