"""Loading the text format that Octave's ``save`` writes by default, even to a name in .mat.

Each variable is a name, a type and sizes on lines that begin with ``#``, and then its values or
the variables that it holds.
"""

import math
import re
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.io.formats._variables import Variables

_VARIABLE = re.compile(rb"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_KEYWORD = re.compile(rb"[#%] (?!name:)(\w+): (.*)\n")
_COMMENT = re.compile(rb"^[#%].*", re.MULTILINE)
_NUMERIC = re.compile(r"(?:\w+ )*(?:scalar|matrix)|bool|null_matrix")


def is_octave_text(content: bytes) -> bool:
    """Tell whether a variable's header comes first, after any comment."""
    return bool(re.match(rb"([#%].*\n)?[#%] name: \w+\r?\n[#%] type: ", content[:1000]))


def load_octave_text(variables: Variables, content: bytes) -> None:
    """Add the file's variables."""
    if not content.endswith(b"\n"):
        raise EOFError("it ends within a line")
    parser = _OctaveParser(variables, content.replace(b"\r\n", b"\n"))
    while parser.has_more():
        variables.add_nested(*parser.variable(0))


class _OctaveParser:
    """Returns each value in the form that SciPy gives to those of MATLAB."""

    def __init__(self, variables: Variables, text: bytes) -> None:
        # The parser has a budget of its own, since `add_nested` counts the same values again.
        self._budget, self._unreadable = Variables(""), variables.unreadable
        self._text, self._at = text, 0

    def has_more(self) -> bool:
        return _VARIABLE.search(self._text, self._at) is not None

    def variable(self, depth: int) -> tuple[str, Any]:
        self._budget.descend(depth)
        if not (head := _VARIABLE.search(self._text, self._at)):
            raise EOFError("a struct or a cell lacks members")
        name, kind, self._at = head[1].decode(), head[2].decode().strip(), head.end()
        sizes = self._keywords()
        shape: tuple[int, ...] = int(sizes.get("rows", 1)), int(sizes.get("columns", 1))
        if "ndims" in sizes:
            end = self._text.index(b"\n", self._at)
            shape, self._at = tuple(map(int, self._text[self._at : end].split())), end + 1
            sizes |= self._keywords()
        self._budget.reserve(int(sizes.get("nnz", math.prod(shape))))
        if kind.endswith("string") and "ndims" not in sizes:
            return name, self._strings(sizes)
        if kind == "cell":
            cell = np.empty(math.prod(shape), dtype=object)
            for index in range(len(cell)):
                cell[index] = self.variable(depth + 1)[1]
            return name, cell
        if kind in ("struct", "scalar struct", "class"):
            members = dict(self.variable(depth + 1) for _ in range(int(sizes["length"])))
            return name, _struct(members, is_scalar=kind == "scalar struct")
        body = self._body()
        if kind.endswith("range"):
            return name, self._range(*_numbers(body)[:3])
        if _NUMERIC.fullmatch(kind) and not kind.startswith("permutation"):
            return name, _matrix(_numbers(body), kind, shape, by_columns="ndims" in sizes)
        if captured := re.search(rb"[#%] length: (\d+)\s*$", body):  # by a function handle
            for _ in range(int(captured[1])):
                self.variable(depth + 1)
        self._unreadable.append(name)
        return name, None

    def _keywords(self) -> dict[str, str]:
        found = {}
        while line := _KEYWORD.match(self._text, self._at):
            found[line[1].decode()], self._at = line[2].decode(), line.end()
        return found

    def _body(self) -> bytes:
        following = _VARIABLE.search(self._text, self._at)
        start, self._at = self._at, following.start() if following else len(self._text)
        return self._text[start : self._at]

    def _strings(self, sizes: dict[str, str]) -> Array:
        rows = []
        for _ in range(int(sizes.get("elements", 0))):
            start, length = self._at, int(sizes["length"])
            rows.append(self._text[start : start + length])
            self._at += length + 1
            sizes = self._keywords()
        return np.array(rows, dtype=bytes)

    def _range(self, base: float, limit: float, step: float) -> Array:
        if step == 0:  # the limit is then the length
            length = int(limit)
        else:
            rounding = 4 * np.finfo(float).eps * max(abs(base), abs(limit)) / abs(step)
            length = max(math.floor((limit - base) / step + rounding) + 1, 0)
        self._budget.reserve(length)
        return base + step * np.arange(length)[None, :]


def _struct(members: dict[str, Any], *, is_scalar: bool) -> Array:
    """Return a struct array. Unless it is scalar, each member is a cell with an entry for each."""
    length = 1 if is_scalar else max(map(len, members.values()), default=0)
    struct = np.empty(length, dtype=[(name, object) for name in members])
    for name, value in members.items():
        for index, entry in enumerate([value] if is_scalar else value):
            struct[name][index] = entry
    return struct


def _numbers(body: bytes) -> Array:
    words = (
        _COMMENT.sub(b"", body).replace(b"NA", b"nan").translate(bytes.maketrans(b"(,)", b"   "))
    )
    return np.array(words.split(), dtype=float)


def _matrix(numbers: Array, kind: str, shape: tuple[int, ...], *, by_columns: bool) -> Any:
    import scipy.sparse

    entry = complex if "complex" in kind else float
    if kind.startswith("sparse"):
        table = numbers.reshape(-1, 4 if entry is complex else 3)
        values = table[:, 2:].copy().view(entry).ravel()
        return scipy.sparse.coo_array((values, tuple(table[:, :2].T.astype(int) - 1)), shape)
    if "diagonal" in kind:
        return scipy.sparse.dia_array((numbers.view(entry), 0), shape)
    return numbers.view(entry).reshape(shape, order="F" if by_columns else "C")
