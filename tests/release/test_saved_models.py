"""A model that the release saved opens whole, and gives what it gave then."""

import json

import numpy as np
import pytest

import sysid_stls as st
from tests.release.probes import HERE, observe

RELEASE = json.loads((HERE / "values.json").read_text())
ROUNDING = 1e-7
# Error bars and test bands are estimated anew from the stored record. On these records, whose
# noise is white, sound estimators agree to about the sampling error of a deviation from 100
# samples, which is 7 %.
ESTIMATED = 0.1
# The standard errors that are known by their place in a tuple.
ERROR_BARS = ("step_response.2", "frequency_response.2", "frequency_response.3")


def assert_as_released(model, name):
    today = observe(model)
    for key, recorded in RELEASE[name].items():
        old, new = np.asarray(recorded), today[key]
        assert new.shape == old.shape, key
        if key == "validate.verdict":  # prose, which may be reworded
            assert new.item()
        elif old.dtype.kind == "f" and old.size:
            is_estimated = "stderr" in key or "band" in key or key in ERROR_BARS
            tolerance = ESTIMATED if is_estimated else ROUNDING
            np.testing.assert_allclose(new, old, rtol=tolerance, atol=1e-9, err_msg=key)
        else:
            assert new.tolist() == recorded, key


@pytest.mark.parametrize("name", RELEASE)
def test_a_released_file_gives_the_released_values(name):
    assert_as_released(st.load(HERE / "models" / f"{name}.json"), name)


@pytest.mark.parametrize("name", RELEASE)
def test_nothing_is_lost_by_saving_it_again(name, tmp_path):
    st.load(HERE / "models" / f"{name}.json").save(tmp_path / "again.json")
    assert_as_released(st.load(tmp_path / "again.json"), name)


def test_responses_keep_the_names_of_their_parts():
    model = st.load(HERE / "models" / "siso.json")
    assert model.step_response(3)._fields == ("time", "values", "stderr")
    fields = model.frequency_response([0.1])._fields
    assert fields == ("frequencies", "values", "gain_stderr", "phase_stderr")
