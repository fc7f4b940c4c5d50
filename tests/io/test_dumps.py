"""Files that a program wrote without meaning them as tables of named columns."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.io.reading import read


@pytest.mark.parametrize("width", [2, 5])
def test_the_names_of_a_nameless_frame_do_not_pass_silently_for_a_sample(rng, width):
    values = rng.normal(size=(30, width))
    text = pd.DataFrame(values).to_csv(index=False)
    with pytest.warns(st.DataWarning, match="header=True"):
        read(text)
    assert_allclose(read(text, header=True).values, values)
    assert len(read(text, header=False).values) == 31


@pytest.mark.parametrize("text", ["0,1\n0.1,0.9\n0.2,0.8\n", "0,1\n1,1\n0,3\n"])
def test_data_may_begin_with_0_and_1(text):
    assert len(read(text).values) == 3


def test_a_printed_frame_keeps_its_names():
    record = read(pd.DataFrame({"time": [0, 0.5, 1, 1.5], "y": [3.0, 1, 4, 1]}).to_string())
    assert (record.names[1:], record.dt) == (["time", "y"], 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1,\n"b": 2}', "JSON holds no table"),
        ("<table>\n<tr><td> 1 </td><td> 2 </td></tr>\n</table>", "HTML"),
        ((Path(__file__).parent.parent / "data" / "system-v1.json").read_text(), "saved model"),
    ],
    ids=["object", "html", "model"],
)
def test_markup_is_refused_by_name(text, message):
    with pytest.raises(st.InputError, match=message):
        read(text)


def test_markup_above_a_table_is_a_preamble():
    assert read('{"device": "A"}\nu,y\n1,2\n3,4\n5,6\n').names == ["u", "y"]
