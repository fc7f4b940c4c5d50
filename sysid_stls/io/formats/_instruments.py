"""Loading what recorders and analysers write: WAV, National Instruments' TDMS, and UFF 58."""

import io
import re
import struct
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from sysid_stls._errors import InputError, listing, quote
from sysid_stls.io._names import unique_names
from sysid_stls.io._source import optional_reader
from sysid_stls.io.formats._variables import Description, Variables
from sysid_stls.io.time._period import seconds_in

_CUT_SHORT = "The recording was cut short; what the file holds of it is read."
_UNKNOWN_SIZE = 2**32 - 1
_TDMS_EPOCH = np.datetime64("1904-01-01", "s")
_UFF_START = re.compile(rb"\s*?    -1 *\r?\n *\d{1,4}(?:b| *\r?\n)")
_UFF_TIME, _UFF_FREQUENCY = 17, 18  # the specific data types of an abscissa
_UFF_TIME_RESPONSE = 1


def is_wav(content: bytes) -> bool:
    """Tell whether this is a WAV file."""
    return content[:4] in (b"RIFF", b"RIFX", b"RF64") and content[8:12] == b"WAVE"


def load_wav(variables: Variables, content: bytes) -> None:
    """Add the channels, as fractions of full scale."""
    import scipy.io.wavfile

    order = ">" if content.startswith(b"RIFX") else "<"
    chunks = _wav_chunks(variables, content, order)
    if b"fmt " not in chunks or b"data" not in chunks:
        raise EOFError("it holds no samples")
    encoding, channels, _, _, frame = struct.unpack_from(f"{order}HHIIH", chunks[b"fmt "])
    if encoding not in (1, 3, 0xFFFE):  # integers, floats, and either with more details
        raise InputError("its samples are compressed; save it as PCM or floating-point WAV.")
    frames = len(chunks[b"data"]) // frame
    variables.reserve(frames * channels)
    # SciPy warns of every chunk that it does not know, so it is given these two alone.
    parts = (b"fmt ", chunks[b"fmt "]), (b"data", chunks[b"data"][: frames * frame])
    body = b"".join(name + struct.pack(f"{order}I", len(data)) + data for name, data in parts)
    head = (b"RIFX" if order == ">" else b"RIFF") + struct.pack(f"{order}I", len(body) + 4)
    rate, samples = scipy.io.wavfile.read(io.BytesIO(head + b"WAVE" + body))
    if samples.dtype.kind in "iu":
        full_scale = 2.0 ** (8 * samples.itemsize - 1)
        samples = samples / full_scale - (samples.dtype.kind == "u")
        variables.remarks.note("The values are fractions of full scale, from -1 to 1.")
    variables.add("", samples)
    variables.descriptions[""] = Description(period=1 / rate)


def _wav_chunks(variables: Variables, content: bytes, order: str) -> dict[bytes, bytes]:
    chunks: dict[bytes, bytes] = {}
    position = 12
    while position + 8 <= len(content) and b"data" not in chunks:
        variables.descend(0)
        name, size = struct.unpack_from(f"{order}4sI", content, position)
        position += 8
        if name == b"data" and size == _UNKNOWN_SIZE and b"ds64" in chunks:
            size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
        elif name == b"data" and size in (0, _UNKNOWN_SIZE):  # a stream's, or never closed
            size = len(content) - position
        chunks[name] = content[position : position + size]
        if len(chunks[name]) < size:
            variables.remarks.doubt(_CUT_SHORT)
        position += size + size % 2
    return chunks


def load_tdms(variables: Variables, content: bytes) -> None:
    """Add the channels, scaled as the file says. Groups that share a channel's name are records."""
    nptdms = optional_reader("nptdms", "a TDMS file")
    with nptdms.TdmsFile.open(io.BytesIO(content)) as file:
        if is_cut_short := file.file_status.incomplete_final_segment:
            variables.remarks.doubt(_CUT_SHORT)
        channels = [each for group in file.groups() for each in group.channels() if len(each)]
        variables.reserve(sum(map(len, channels)))
        for channel in channels:
            _add_tdms_channel(variables, channel)
    if len({channel.name for channel in channels}) == len(channels):
        variables.records.clear()
    together = defaultdict(list)
    for channel in channels:
        name = f"{channel.group_name}.{channel.name}"
        if (described := variables.descriptions.get(name)) and (described.period or is_cut_short):
            record = "" if described.period and not variables.records else channel.group_name
            start = _tdms_start(channel.properties)
            together[record, described.period or np.inf].append((name, start))
    for (_, period), members in together.items():
        _line_up(variables, dict(members), period)


def _add_tdms_channel(variables: Variables, channel: Any) -> None:
    name, properties = f"{channel.group_name}.{channel.name}", channel.properties
    variables.add(name, channel[:])
    if name not in variables.arrays:  # text
        return
    step = float(properties.get("wf_increment", 0))
    # Channels without timing get an increment of 1, and no start or that of the calendar.
    is_timed = step > 0 and (step != 1 or _tdms_start(properties) != 0)
    seconds = seconds_in(str(properties.get("wf_xunit_string") or "s"))
    unit = str(properties.get("unit_string") or properties.get("NI_UnitDescription") or "")
    period = step * seconds if is_timed and seconds else None
    variables.descriptions[name] = Description([channel.name], [unit], period)
    variables.records.setdefault(channel.group_name, []).append(name)


def _line_up(variables: Variables, starts: dict[str, float], period: float) -> None:
    """Give channels of one period one length, if they begin together."""
    if np.ptp(list(starts.values())) > period / 2:
        variables.remarks.doubt(
            f"The channels {listing(list(starts))} begin at different times; each is read from "
            "its first sample."
        )
        return
    longest = max(len(variables.arrays[name]) for name in starts)
    for name in starts:
        if lacking := longest - len(variables.arrays[name]):
            variables.reserve(lacking)
            variables.arrays[name] = np.append(variables.arrays[name], np.full(lacking, np.nan))
            variables.remarks.note(f"{quote(name)} ends early, and is NaN from there on.")


def _tdms_start(properties: dict[str, Any]) -> float:
    seconds = (properties.get("wf_start_time", _TDMS_EPOCH) - _TDMS_EPOCH) / np.timedelta64(1, "s")
    return float(seconds + properties.get("wf_start_offset", 0))


def is_uff(content: bytes) -> bool:
    """Tell whether this is a universal file, and no column of numbers that begins with -1."""
    return bool(_UFF_START.match(content[:200]) and re.search(rb"[A-Za-z]{4}", content[:2000]))


def load_uff(variables: Variables, content: bytes) -> None:
    """Add the functions (data sets 58 and 58b). Those over one abscissa form a record."""
    pyuff = optional_reader("pyuff", "a universal file")
    if not content.rstrip(b" \r\n\0\x1a").endswith(b"    -1"):
        raise EOFError("its last data set has no end")
    records = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:  # pyuff takes nothing but a file's name
        (path := Path(folder, "data.uff")).write_bytes(content)
        file = pyuff.UFF(str(path))
        for index in np.flatnonzero(file.get_set_types() == 58).tolist():
            variables.descend(0)
            variables.reserve(length := file.read_sets(index, header_only=True)["num_pts"])
            function = file.read_sets(index)
            if len(function["data"]) < length:
                raise EOFError(f"data set {index} has fewer than its {length} values")
            function |= {key: function[key][:length] for key in ("x", "data")}
            records[_uff_abscissa(function), function["x"].tobytes()].append(function)
    if not records:
        raise InputError("this universal file holds no signal (data set 58); export those.")
    for index, functions in enumerate(records.values()):
        _add_uff_record(variables, f"record{index}", functions)


def _uff_abscissa(function: dict[str, Any]) -> tuple[str, str]:
    """Return the name and the unit of a function's abscissa."""
    kind, unit = function["abscissa_spec_data_type"], _uff_text(function, "abscissa_axis_units_lab")
    if kind == _UFF_TIME or (not kind and function["func_type"] == _UFF_TIME_RESPONSE):
        return "Time", unit if seconds_in(unit) else "s"
    name = "Frequency" if kind == _UFF_FREQUENCY else _uff_text(function, "abscissa_axis_lab")
    return name or "x", unit


def _uff_text(function: dict[str, Any], key: str) -> str:
    text = str(function.get(key, "")).strip()
    return "" if text.upper() == "NONE" else text


def _add_uff_record(variables: Variables, record: str, functions: list[dict[str, Any]]) -> None:
    columns = [
        (name, _uff_unit(function), function["data"])
        for name, function in zip(_uff_names(functions), functions, strict=True)
    ]
    first, period = functions[0], None
    name, unit = _uff_abscissa(first)
    if name == "Time" and first["abscissa_spacing"] == 1 and first["abscissa_inc"] > 0:
        period = first["abscissa_inc"] * seconds_in(unit)
    else:
        columns.insert(0, (name, unit, first["x"]))
    keys = [f"{record}.{name}" for name in unique_names([column[0] for column in columns])]
    for key, (name, unit, data) in zip(keys, columns, strict=True):
        variables.add(key, data)
        variables.descriptions[key] = Description([name], [unit], period)
    variables.records[record] = keys


def _uff_unit(function: dict[str, Any]) -> str:
    unit, per = (_uff_text(function, f"{part}_axis_units_lab") for part in ("ordinate", "orddenom"))
    return f"({unit})/{per}" if "/" in unit and per else f"{unit}/{per}" if unit and per else unit


def _uff_names(functions: list[dict[str, Any]]) -> list[str]:
    """Name the functions by their quantities or their titles, or else by their places too."""
    quantities, titles = (
        [_uff_text(function, key) for function in functions] for key in ("ordinate_axis_lab", "id1")
    )
    for names in quantities, titles:
        if all(names) and len(set(names)) == len(names):
            return names
    return [
        f"{quantity or title} {_uff_place(function, 'rsp')}".strip()
        + (f"/{_uff_place(function, 'ref')}" if function["ref_dir"] else "")
        for quantity, title, function in zip(quantities, titles, functions, strict=True)
    ]


def _uff_place(function: dict[str, Any], side: str) -> str:
    direction = function[f"{side}_dir"]
    axis = ["", "X", "Y", "Z", "RX", "RY", "RZ"][abs(direction)]
    point = _uff_text(function, f"{side}_ent_name") or function[f"{side}_node"]
    return f"{point}{'-' if direction < 0 else '+' * bool(axis)}{axis}"
