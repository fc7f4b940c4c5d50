"""Writing a file so that it is either wholly new or untouched."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sysid_stls._errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to `path` if the block succeeds.

    A link is written through, and an existing file keeps its permissions. A path that cannot
    be written is an `InputError` on entry, before any work is spent on its content.
    """
    given = Path(path).expanduser()
    if given.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"cannot write {path}: it is a folder; give a file's name.")
    if given.exists() and not os.access(given, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only; choose another name.")
    is_stream = given.exists() and not given.is_file()
    target = given if is_stream else Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {given.parent} does not exist.")
    with _explained(path):
        # Beside the target, because a rename is atomic only within one file system.
        folder = tempfile.mkdtemp(prefix=".partial-", dir=None if is_stream else target.parent)
    scratch = Path(folder, given.name)
    try:
        yield scratch
        with _explained(path):
            _deliver(scratch, target, is_stream)
    except OSError as error:
        # Such an error names no file. Of several that are staged, any begun may be the one.
        if error.errno in _NO_ROOM and scratch.exists():
            error.filename = " or ".join(map(str, filter(None, [path, error.filename])))
        raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _deliver(scratch: Path, target: Path, is_stream: bool) -> None:
    if is_stream:  # a device or a pipe must not be replaced by a file
        with scratch.open("rb") as source, target.open("wb") as sink:
            shutil.copyfileobj(source, sink)
        return
    with scratch.open("rb+") as written:
        os.fsync(written.fileno())
    if target.exists():
        shutil.copymode(target, scratch)
    os.replace(scratch, target)


@contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}.") from None
