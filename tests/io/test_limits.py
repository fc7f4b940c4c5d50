import errno
import gzip
import io
import json
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sysid_stls as st
from sysid_stls.io import _limits
from tests.io.reading import read


def test_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(_limits.MAX_BYTES + 1)
    with pytest.raises(st.InputError, match="limit of 1,024 MiB"):
        st.read_record(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    "save",
    [
        lambda file, zeros: file.write(gzip.compress(zeros.tobytes())),
        lambda file, zeros: np.savez_compressed(file, y=zeros),
        lambda file, zeros: scipy.io.savemat(file, {"y": zeros}, do_compression=True),
    ],
)
def test_limit_holds_after_unpacking(monkeypatch, save):
    monkeypatch.setattr(_limits, "MAX_BYTES", 10_000)
    save(file := io.BytesIO(), np.zeros(10_000))
    with pytest.raises(st.InputError, match="unpacked file is larger"):
        read(file.getvalue())


def npy_header(file):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(file, header)


def unwritten_data_set(file):
    with h5py.File(file, "w") as hdf5:
        hdf5.create_dataset("y", shape=(10**12,), dtype=float, chunks=True)


def sparse_matrix(file):
    scipy.io.savemat(file, {"A": scipy.sparse.csc_matrix((10**9, 1000))})


def cell_in_a_struct(file):
    scipy.io.savemat(plain := io.BytesIO(), {"s": {"c": np.full((1, 7), 1.0, object)}})
    head, body = plain.getvalue()[:128], plain.getvalue()[128:]
    body = zlib.compress(body.replace(np.int32([1, 7]).tobytes(), np.int32([2**30] * 2).tobytes()))
    file.write(head + np.int32([15, len(body)]).tobytes() + body)


@pytest.mark.parametrize("save", [npy_header, unwritten_data_set, sparse_matrix, cell_in_a_struct])
def test_declared_sizes_are_refused_before_allocating(save):
    save(file := io.BytesIO())
    with pytest.raises(st.InputError, match="limit of 200,000,000 values"):
        read(file.getvalue())


def test_too_many_columns():
    with pytest.raises(st.InputError, match="10,001 columns"):
        read(("1," * _limits.MAX_COLUMNS + "1\n") * 2)
    with pytest.raises(st.InputError, match="line 1 is longer"):
        read("1," * _limits.MAX_LINE_BYTES)


def test_saved_models_are_held_to_the_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.json").open("wb") as stream:
        stream.truncate(_limits.MAX_BYTES + 1)
    with pytest.raises(st.InputError, match=r"huge\.json.*limit of 1,024 MiB"):
        st.load(tmp_path / "huge.json")
    (tmp_path / "lists.json").write_text(str([[]] * 2000))
    monkeypatch.setattr(_limits, "MAX_VALUES", 1000)
    with pytest.raises(st.InputError, match="limit of 1,000 values"):
        st.load(tmp_path / "lists.json")


def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch):
    def dump(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "m.json").write_text("old")
    monkeypatch.setattr(json, "dump", dump)
    with pytest.raises(OSError, match=r"No space.*m\.json"):
        st.realize(0.5 ** np.arange(9), 1).save(tmp_path / "m.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
