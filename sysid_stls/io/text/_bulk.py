"""Parsing many lines at once with pandas, in pieces that fit the cache and run side by side."""

import io
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._lazy import pd

_PIECE_BYTES = 2**22
_BLOCK_BYTES = 2**18
_MOST_THREADS = 8
# Only the commonest: the others are found later, at more cost.
_MISSING = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-"]
_TYPES: dict[str, Any] = dict.fromkeys("fiub", float) | {"M": "datetime64[us]"}


def _blocks(text: bytes, overlap: int = 0) -> Iterator[Array]:
    data = np.frombuffer(text, np.uint8)
    return (data[at : at + _BLOCK_BYTES + overlap] for at in range(0, len(data), _BLOCK_BYTES))


def occurrences(text: bytes, sign: str) -> int:
    """Count an ASCII character, several times faster than `bytes.count` does."""
    return sum(int(np.count_nonzero(block == ord(sign))) for block in _blocks(text))


def is_ever_followed(text: bytes, sign: str, test: Callable[[Array], Array]) -> bool:
    """Tell whether `test` holds for any byte that comes right after the character `sign`."""
    return any(((block[:-1] == ord(sign)) & test(block[1:])).any() for block in _blocks(text, 1))


def parse_columns(
    text: bytes, width: int, as_text: list[int], as_dates: list[int], **layout: Any
) -> list[Array]:
    """Return each column as floats, or as objects (text, floats and NaN) if it holds text.

    Those of the columns `as_text` that are also `as_dates` become `numpy.datetime64`, if all their
    cells are ISO dates. That is several times quicker than to make text of them first.
    """
    # Before 3.1, pandas' default parser may be off by an ulp, and its exact one is slow.
    is_inexact = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if is_inexact and len(text) < _PIECE_BYTES else {}

    joint = " " if len(layout["sep"]) > 1 else layout["sep"]
    guard = (joint.join(["NaN"] * width) + "\n").encode()

    def parse(span: slice) -> list[Array]:
        frame = pd.read_csv(
            # pandas would take surplus cells in a first line for an index, and not refuse them.
            io.BytesIO(b"".join([guard, memoryview(text)[span]])),
            header=None,
            names=range(width),
            dtype=dict.fromkeys({*as_text} - {*as_dates}, str) or None,
            parse_dates=as_dates or None,
            date_format="ISO8601" if as_dates else None,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=_MISSING,
            low_memory=False,
            **layout,
            **exact,
        )
        return [
            column.to_numpy(dtype=_TYPES.get(column.dtype.kind, object))[1:]
            for _, column in frame.items()
        ]

    spans = _spans(text)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        pieces = list(zip(*(pool.map if spans[1:] else map)(parse, spans), strict=True))
    if any(part.dtype.kind != "M" for index in as_dates for part in pieces[index]):
        return parse_columns(text, width, as_text, [], **layout)
    return [np.concatenate(parts) for parts in pieces]


def _spans(text: bytes) -> list[slice]:
    """Cut `text` at line ends that are outside quotes."""
    cuts = [0]
    has_quotes = b'"' in text
    while cuts[-1] < len(text):
        end = text.find(b"\n", cuts[-1] + _PIECE_BYTES) + 1 or len(text)
        if has_quotes and text.count(b'"', cuts[-1], end) % 2:
            end = len(text)
        cuts.append(end)
    return list(map(slice, cuts, cuts[1:]))
