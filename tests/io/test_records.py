"""Files of arrays that say more than their numbers: iddata, packed HDF5, and Octave's text."""

import io

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import sysid_stls as st
from sysid_stls.io.formats._arrays import load_variables
from tests.cli.running import run, run_json
from tests.io.reading import notes, read
from tests.io.test_arrays import matlab_v5, matlab_v73, npz

U = np.random.default_rng(0).normal(size=(60, 1))
Y = lfilter([0, 0.4], [1, -0.8], U, axis=0)


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def iddata(**changes):
    fields = {
        **{"OutputData": cell(Y), "OutputName": cell("Level"), "OutputUnit": cell("m")},
        **{"InputData": cell(U), "InputName": cell("Valve"), "InputUnit": cell("%")},
        **{"Domain": "Time", "Ts": cell(2.0), "TimeUnit": "minutes"},
    } | changes
    struct = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        struct[name][0, 0] = value
    return scipy.io.matlab.MatlabObject(struct, "iddata")


@pytest.mark.parametrize(
    ("unit", "dt"), [("minutes", 120), ("", 2), ("milliseconds", 0.002), ("weeks", 1209600)]
)
def test_iddata_keeps_its_names_units_and_unit_of_time(unit, dt):
    record = read(matlab_v5(z=iddata(TimeUnit=unit)))
    assert (record.names, record.units, record.dt) == (["Level", "Valve"], ["m", "%"], dt)
    assert_array_equal(record.values, np.hstack([Y, U]))
    assert_array_equal(record.select("InputData"), U)


def test_iddata_in_version_73():
    fields = {"OutputData": Y, "OutputName": "Level", "Ts": 2, "TimeUnit": "hours"}
    file = io.BytesIO(matlab_v73(z=fields))
    with h5py.File(file, "r+") as hdf5:
        hdf5["z"].attrs.update(MATLAB_class=np.bytes_("iddata"), MATLAB_object_decode=2)
    record = read(file.getvalue())
    assert (record.names, record.dt) == (["Level"], 7200)


def test_iddata_with_several_experiments_and_channels():
    z = iddata(
        OutputData=cell(Y, Y[:30]),
        InputData=cell(np.hstack([U, -U]), np.hstack([U, -U])[:30]),
        InputName=cell("a", "b"),
        InputUnit=cell("", "V"),
        Ts=cell(1.0, 3.0),
    )
    for choice in (), "z":
        with pytest.raises(st.InputError, match=r"'z\[0\]', 'z\[1\]'"):
            read(matlab_v5(z=z), variable=choice)
    record = read(matlab_v5(z=z), variable="z[1]")
    assert (record.names, record.units) == (["Level", "a", "b"], ["m", "", "V"])
    assert (record.dt, len(record.values)) == (180, 30)


def test_iddata_with_its_own_instants_or_in_frequency():
    instants = cell(np.delete(np.arange(61.0), 9)[:, None])
    record = read(matlab_v5(z=iddata(Ts=cell(np.empty((0, 0))), SamplingInstants=instants)))
    assert (record.dt, len(record.regular().values)) == (60, 61)
    with pytest.warns(st.DataWarning, match="spectra"):
        assert read(matlab_v5(z=iddata(Domain="Frequency"))).dt is None


def test_one_record_of_a_file_validates_another(capsys, tmp_path):
    file = tmp_path / "both.mat"
    file.write_bytes(matlab_v5(id=iddata(), val=iddata(OutputData=cell(-Y), InputData=cell(-U))))
    with pytest.raises(st.InputError, match=r"records 'id', 'val'.*variable='id'"):
        st.read_record(file)
    assert_array_equal(st.read_record(f"{file}:val").values, -np.hstack([Y, U]))
    words = "identify", f"{file}:id", "--inputs", "valve", "--outputs", "level", "--order", 1
    found = run_json(capsys, *words, "--validate", f"{file}:val")
    assert (found["dt"], found["fits"][-1]["file"]) == (120, f"{file}:val")
    assert found["fits"][-1]["fit"][0] > 99.9
    assert "would overwrite an input" in run(capsys, *words, "--save", file)[2]


def test_structs_that_may_be_separate_experiments_are_pointed_out():
    assert "variable='a'" in notes(read(matlab_v5(a={"u": U, "y": Y}, b={"u": U, "y": Y})))
    runs = matlab_v5(a={"u": U, "y": Y, "Ts": 0.1}, b={"u": U, "y": Y, "Ts": 0.5})
    with pytest.warns(st.DataWarning, match=r"periods.*0\.1.*0\.5"):
        read(runs)
    assert read(runs, variable="b").dt == 0.5


@pytest.mark.parametrize(("place", "byte"), [(176, 200), (176, 14), (145, 8)])
def test_damage_that_would_crash_scipy_is_refused(place, byte):
    """The bytes are the type of the first array's values, and its flag for an imaginary part."""
    scipy.io.savemat(file := io.BytesIO(), {"u": U, "y": Y})
    file.getbuffer()[place] = byte
    with pytest.raises(st.InputError, match="damaged"):
        read(file.getvalue())


def test_durations_keep_their_nanoseconds():
    assert read(npz(t=np.arange(60) * np.timedelta64(1500, "ns"), u=U)).dt == 1.5e-6


def hdf5(data, fillvalue=None, **attributes):
    with h5py.File(file := io.BytesIO(), "w") as written:
        written.create_dataset("T", data=data, fillvalue=fillvalue).attrs.update(attributes)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            hdf5(np.int16([0, -32767, 400]), scale_factor=0.01, add_offset=293, _FillValue=-32767),
            [293, np.nan, 297],
        ),
        (hdf5(np.float32([1, -999.9, 3]), missing_value=-999.9), [1, np.nan, 3]),
        (hdf5(np.int8([1, -2, -1]), _Unsigned="true", _FillValue=np.int8(-1)), [1, 254, np.nan]),
        (hdf5([1, 50, 3], valid_range=[0, 10], scale_factor=[2.0]), [2, np.nan, 6]),
        (hdf5([1.0, 2, 9.97e36], fillvalue=9.97e36), [1, 2, np.nan]),
        (hdf5([1.0, 0, 3], gain=1), [1, 0, 3]),
        (hdf5([1, -5, 3], FillValue=-5), [1, np.nan, 3]),
        (hdf5([[1, 1], [2, 4], [3, 0]], scale_factor=[2, 10], add_offset=1), [3, 11, 5, 41, 7, 1]),
        (hdf5([-9, 0, 90], scale_factor=0.5, add_offset=9, valid_max=20.0), [4.5, 9, np.nan]),
    ],
    ids=range(9),
)
def test_hdf5_values_are_unpacked(content, expected):
    assert_allclose(read(content).values.ravel(), expected)


def test_hdf5_units_rates_and_scalings_of_no_convention():
    record = read(hdf5(U, units="K", sample_rate=250))
    assert (record.units, record.dt) == (["K"], 0.004)
    with pytest.warns(st.DataWarning, match="'Gain', which are not applied"):
        read(hdf5([5.0, 1, 3], Gain=0.1))
    with pytest.warns(st.DataWarning, match="'scale_factor', which are not applied"):
        read(hdf5(np.array([(5, 1), (2, 7), (4, 4)], "i2,i2"), scale_factor=0.1))
    with pytest.raises(st.InputError, match="scale_factor of 'T' is neither"):
        read(hdf5([5, 1, 3], scale_factor=[1, 2]))


def test_stamps_that_are_stored_as_text():
    stamps = np.datetime64("2024-01-01T00:00") + np.delete(np.arange(61), 9)
    record = read(npz(time=stamps.astype(str), u=U))
    assert (record.dt, len(record.regular().values)) == (60, 61)
    assert_array_equal(record.select(0), U.reshape(-1, 1))


def test_a_data_frame_in_hdf5_keeps_its_names_and_dates():
    with h5py.File(file := io.BytesIO(), "w") as written:
        frame = written.create_group("df")
        frame.attrs.update(pandas_type="frame", block0_items_variety="regular")
        frame["block0_items"], frame["block0_values"] = [b"u", b"y"], np.c_[U, Y]
        frame.create_dataset("axis1", data=2000 * np.arange(60)).attrs["kind"] = "datetime64[ms]"
    record = read(file.getvalue())
    assert (record.names, record.dt) == (["u", "y"], 2)


def test_hdf5_from_octave(octave, tmp_path):
    octave("t = 0:0.5:2; y = [3; 1; 4; 1; 5]; save -hdf5 run.h5 t y", tmp_path)
    record = st.read_record(tmp_path / "run.h5")
    assert (record.names, record.dt) == (["t", "y"], 0.5)
    assert_array_equal(record.select("y").ravel(), [3, 1, 4, 1, 5])


def test_octave_text_without_octave():
    text = (
        "# Created by Octave\n# name: t\n# type: range\n# base, limit, increment\n100 100.3 0.1\n\n"
        "# name: y\n# type: matrix\n# rows: 4\n# columns: 2\n 1 2\n 3 NA\n 5 6\n 7 8\n\n"
    )
    record = read(text.replace("\n", "\r\n"))
    assert (record.names, record.dt) == (["t", "y_0", "y_1"], pytest.approx(0.1))
    assert_array_equal(record.values[:, 2], [2, np.nan, 6, 8])
    with pytest.raises(st.InputError, match="damaged"):
        read(text[:-6])
    for huge in text.replace("100.3", "1e12"), text.replace("rows: 4", "rows: 9999999999"):
        with pytest.raises(st.InputError, match="limit"):
            read(huge)


def test_octave_text_holds_what_its_mat_file_does(octave, tmp_path):
    octave(
        """pkg load control
        r = 0:0.1:0.3; z = [1+2i 3; 4 5-1i]; c = {1, 'ab'; [1 2; 3 4], sprintf('x\\n# name: y')};
        s.a = 1; s.b.c = r'; many(1).x = 1; many(2).x = [2 3]; b = [true false]; none = [];
        i = int16([1 2; 3 4]); f = single([1.5 NaN Inf]); cube = reshape(1:12, 2, 3, 2);
        sp = sparse([0 2i; 3 0]); e = 2 * eye(2, 3); rows = ['ab'; 'cd']; one = 1 + 2i;
        d = iddata([1; 5; 3], [4; 9; 6], 2, 'outname', 'Level', 'inunit', '%', 'timeunit', 'min');
        save -v7 all.mat; h = @(x) x + r; save all.txt""",
        tmp_path,
    )
    text, binary = (load_variables((tmp_path / f"all.{x}").read_bytes()) for x in ("txt", "mat"))
    assert text.arrays.keys() == binary.arrays.keys()
    for name, array in binary.arrays.items():
        assert_allclose(text.arrays[name], array, strict=True, err_msg=name)
    assert (text.texts, text.unreadable) == (binary.texts, ["h"])
    record = st.read_record(tmp_path / "all.txt", variable="d")
    assert (record.names, record.units, record.dt) == (["Level", "u"], ["", "%"], 120)
