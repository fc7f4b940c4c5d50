import pytest

import sysid_stls as st
from sysid_stls.cli._reading import check_distinct, choose_columns
from tests.io.reading import read


@pytest.fixture(scope="module")
def record():
    rows = "".join(f"{k};ok;1;2;3;4;;6\n" for k in range(3))
    return read(f"time;state;Heater 1;a,b;1-2;y (V);spare;2\n{rows}")


@pytest.mark.parametrize(
    ("words", "values"),
    [
        (["heater 1"], [1]),
        (["Y, HEATER_1"], [4, 1]),
        (["3-5"], [2, 3, 4]),
        (["5,3..4", "7"], [4, 2, 3, 6]),
        (["a,b", "1-2"], [2, 3]),
    ],
)
def test_names_indices_commas_and_ranges(record, words, values):
    assert choose_columns(record, words, "--inputs").values[0].tolist() == values


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("1", "'state' holds text"),
        ("5-3", "backwards"),
        ("3-999999999", "from 0 to 7"),
        ("y,5", "twice"),
        ("spare", "is empty"),
        ("heatr 1", "Did you mean 'Heater 1'"),
        ("", "no column"),
    ],
)
def test_bad_lists_name_the_option(record, word, message):
    with pytest.raises(st.InputError, match=f"--inputs.*{message}"):
        choose_columns(record, [word], "--inputs")


@pytest.mark.parametrize(("word", "message"), [("0", "read as the time"), ("2", "as an index")])
def test_likely_slips_warn(record, word, message):
    with pytest.warns(st.DataWarning, match=message):
        choose_columns(record, [word], "--inputs")


def test_inputs_and_outputs_differ(record):
    with pytest.raises(st.InputError, match="both"):
        check_distinct(*(choose_columns(record, [word], "--inputs") for word in ("y", "5")))


def test_infinity_is_refused_by_name():
    with pytest.raises(st.InputError, match=r"'b' has an infinity.*missing"):
        choose_columns(read("a,b\n1,2\n3,inf\n"), ["b"], "--outputs")
