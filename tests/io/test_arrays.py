import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import sysid_stls as st
from sysid_stls.io.formats._arrays import load_variables
from tests.io.reading import notes, read

TIME = 0.5 * np.arange(40)
U, Y = np.cos(TIME), np.column_stack([np.sin(TIME), TIME % 3])


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


def matlab_v5(**variables):
    return saved(scipy.io.savemat, variables, do_compression=True)


def matlab_v73(**variables):
    """Write variables as MATLAB lays them out in HDF5: transposed, and with their classes."""

    def write(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = group.create_group(name, track_order=True), "struct"
            for member, item in value.items():
                write(node, member, item)
        elif isinstance(value, list):
            node, kind = group.create_group(name), "struct"
            store = group.file.require_group("#refs#")
            for member in value[0]:
                nodes = [write(store, str(len(store)), item[member]) for item in value]
                node[member] = np.array([[item.ref] for item in nodes], dtype=h5py.ref_dtype)
        elif isinstance(value, str):
            letters = np.array([[ord(letter)] for letter in value], "u2")
            node, kind = group.create_dataset(name, data=letters), "char"
        elif scipy.sparse.issparse(value):
            node = group.create_group(name)
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
            node.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            node = group.create_dataset(name, data=array)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512, track_order=True) as file:
        for name, value in variables.items():
            write(file, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def npz(**arrays):
    return saved(np.savez_compressed, **arrays)


matlab = pytest.mark.parametrize("write", [matlab_v5, matlab_v73])
any_format = pytest.mark.parametrize("write", [matlab_v5, matlab_v73, npz])


@any_format
def test_arrays_of_one_length_become_columns(write):
    record = read(write(t=TIME, u=U[:, None], y=Y.T, gains=np.array([1.0, 2]), note="first run"))
    assert (record.names, record.dt) == (["t", "u", "y_0", "y_1"], 0.5)
    assert_array_equal(record.values, np.column_stack([TIME, U, Y]))
    assert "gains" in notes(record)
    assert "second axis" in notes(record)


@any_format
def test_period_in_a_scalar_and_complex_values(write):
    record = read(write(z=U + 1j * TIME, Fs=200))
    assert record.dt == 0.005
    assert_array_equal(record.values[:, 0], U + 1j * TIME)


@matlab
def test_nested_structs_of_several_lengths_need_a_choice(write):
    content = write(lab={"a": {"u": U, "y": Y, "Ts": 2}, "b": {"u": U[:30], "y": Y[:30], "Ts": 3}})
    with pytest.raises(st.InputError, match=r"lab\.b\.u \(30\).*variable='lab\.a'"):
        read(content)
    record = read(content, variable="lab.b")
    assert (record.names, record.dt, len(record.values)) == (["u", "y_0", "y_1"], 3, 30)
    assert_array_equal(read(content, variable=["a.y", "A.U"]).values, np.column_stack([Y, U]))
    with pytest.raises(st.InputError, match="no variable 'c'"):
        read(content, variable="c")


@matlab
def test_structs_with_different_clocks_are_not_mixed(write):
    with pytest.raises(st.InputError, match="different times"):
        read(write(a={"t": TIME, "y": U}, b={"t": 2 * TIME, "y": U}))


def test_struct_array_with_names_and_units():
    channels = [{"Data": U, "Name": "valve", "Unit": "%"}, {"Data": -U, "Name": "h", "Unit": "m"}]
    record = read(matlab_v73(run={"X": {"Data": TIME, "Raster": "fast"}, "Y": channels}))
    assert (record.names, record.units) == (["Time", "valve", "h"], ["s", "%", "m"])
    assert record.dt == 0.5


@any_format
def test_more_dimensions_need_an_index(write):
    frames = np.arange(3 * 2 * 40.0).reshape(3, 2, 40)
    with pytest.raises(st.InputError, match=r"variable='frames\[0\]'"):
        read(write(frames=frames))
    assert_array_equal(read(write(frames=frames), variable="frames[1]").values, frames[1].T)
    assert_array_equal(read(write(frames=frames), variable="frames[:,1]").values, frames[:, 1].T)
    with pytest.raises(st.InputError, match="outside the shape"):
        read(write(frames=frames), variable="frames[3]")


@matlab
def test_plain_loader_keeps_shapes_and_makes_matrices_dense(write):
    a = np.array([[0, 2.0], [3, 0], [0, 1]])
    content = write(sys={"A": scipy.sparse.csc_matrix(a), "C": np.ones((1, 2), "u1")})
    arrays = load_variables(content).arrays
    assert_array_equal(arrays["sys.A"], a)
    assert (arrays["sys.C"].shape, arrays["sys.C"].dtype) == ((1, 2), float)


def test_matlab_v4():
    assert_array_equal(read(saved(scipy.io.savemat, {"y": Y}, format="4")).values, Y)


def test_npy_plain_and_with_fields():
    assert_array_equal(read(saved(np.save, Y.astype("f4"))).values, Y.astype("f4"))
    stamps = np.datetime64("2024-01-01") + np.arange(40) * np.timedelta64(250, "ms")
    record = read(saved(np.save, np.rec.fromarrays([stamps, U], names="when,u")))
    assert (record.names, record.dt) == (["u"], 0.25)


def test_names_stored_beside_a_matrix():
    assert read(npz(data=Y, names=np.array(["a", "b"]))).names == ["a", "b"]


def test_pickles_are_not_loaded():
    with pytest.raises(st.InputError, match="objects are not read"):
        read(saved(np.save, np.array([{"u": 1}, 2], dtype=object)))


@pytest.mark.parametrize("write", [matlab_v5, matlab_v73, npz, lambda y: saved(np.save, y)])
def test_files_cut_short(write):
    with pytest.raises(st.InputError, match="damaged"):
        read(write(y=Y)[:-100])


def test_a_mat_file_cut_just_after_a_variable_is_not_taken_as_whole():
    first, both = len(matlab_v5(u=Y)), matlab_v5(u=Y, y=Y)
    for end in range(first + 1, first + 80):
        with pytest.raises(st.InputError, match="cut short"):
            read(both[:end])
