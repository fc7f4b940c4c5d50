import numpy as np
import pandas as pd
import pytest

import sysid_stls as st
from sysid_stls._errors import command_line_spelling, option, spell
from tests.cli.plant import COLUMNS, DELAY, GAIN, KNOWN, PERIOD, POLE, log, write
from tests.cli.running import run, run_json


@pytest.fixture
def file(tmp_path, rng):
    return write(tmp_path / "log.csv", log(rng))


def test_order_and_dead_time_are_found(capsys, file):
    data = run_json(capsys, "identify", file, *COLUMNS, "--delay", "auto", "--no-feedthrough")
    assert (data["order"], data["delay"], data["dt"], data["D"]) == (1, [DELAY], PERIOD, [[0]])
    assert abs(data["poles"][0]["real"] - POLE) < 4 * data["poles_stderr"][0] < 0.01
    assert abs(data["static_gain"][0][0] - GAIN) < 4 * data["static_gain_stderr"][0][0] < 0.1
    assert data["time_constants"] == pytest.approx([-PERIOD / np.log(POLE)], rel=0.01)
    assert data["natural_frequencies"] == [None]
    assert 1 in data["order_evidence"]["orders"]


def test_held_back_samples_do_not_reach_the_fit(capsys, tmp_path, rng):
    frame = log(rng)
    frame.loc[210:, "temp"] = rng.normal(size=90)
    file = write(tmp_path / "log.csv", frame)
    data = run_json(capsys, "identify", file, *KNOWN, "--hold-back", "30%")
    direct = st.identify(frame.heat[:210], frame.temp[:210], 1, delay=DELAY)
    assert data["A"] == pytest.approx(direct.A)
    own, held = data["fits"]
    assert (own["kind"], own["data"], held["data"]) == ("simulation", "estimation", "held-back")
    assert own["fit"][0] > 98 > 0 > held["fit"][0]
    assert [part["samples"] for part in data["reading"]] == [210, 90]


def test_files_are_experiments_and_gaps_are_missing_samples(capsys, tmp_path, rng):
    first = write(tmp_path / "a.csv", log(rng).drop(index=[50, 51, 120]))
    second = write(tmp_path / "b.csv", log(rng, 200)[["Time (s)", "temp", "heat"]])
    third = write(tmp_path / "c.csv", log(rng, 100))
    data = run_json(capsys, "identify", first, second, *KNOWN, "--validate", third)
    assert len(data["initial_states"]) == 2
    assert [part["incomplete_samples"] for part in data["reading"]] == [3, 0, 0]
    assert data["A"][0][0] == pytest.approx(POLE, abs=0.003)
    assert data["fits"][1]["file"].endswith("c.csv")
    assert data["fits"][1]["fit"][0] > 98


def test_free_response_in_a_window(capsys, tmp_path, rng):
    t = 0.01 * np.arange(500)
    y = (t >= 1) * np.exp(-t) * np.cos(2 * np.pi * 3 * t) + 1e-4 * rng.normal(size=500)
    file = write(tmp_path / "ring.csv", pd.DataFrame({"time": t, "y": y}))
    data = run_json(capsys, "identify", file, "--outputs", "y", "--order", 2, "--start", 1)
    natural = np.hypot(1, 6 * np.pi)
    assert data["natural_frequencies"] == pytest.approx([natural / 2 / np.pi] * 2, rel=1e-3)
    assert data["damping_ratios"] == pytest.approx([1 / natural] * 2, rel=1e-2)
    assert data["inputs"] == []


def test_options_reach_the_fit(capsys, file, tmp_path):
    words = ["--input-noise", 0.1, "--output-noise", 0.2, "--initial-state", "zero"]
    words += ["--no-offset", "--stable"]
    data = run_json(capsys, "identify", file, *KNOWN, *words, "--save", tmp_path / "m.json")
    assumed = st.load(tmp_path / "m.json")._assumptions
    assert [*assumed.input_noise, *assumed.output_noise] == pytest.approx([0.1, 0.2])
    assert (data["output_offset"], data["stable"], assumed.from_rest) == ([0], True, True)
    again = run_json(capsys, "identify", file, *COLUMNS, "--init", tmp_path / "m.json")
    assert again["delay"] == [DELAY]


def test_text_on_standard_output_and_progress_on_standard_error(capsys, file, tmp_path):
    status, out, err = run(
        capsys, "identify", file, *KNOWN, "--progress", "--plot", tmp_path / "p.png"
    )
    assert status == 0
    assert all(text in out for text in ("separated by commas", "simulation fit", "constant (s)"))
    assert "identifying" in err
    assert "identifying" not in out
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--order 61", "--order is 61, and the limit is 60"),
        ("--input-noise 0.1", "--input-noise needs --output-noise"),
        ("--output-noise 0,5", "write 0.5 or 0 5"),
        ("--delay 1.5", "whole samples"),
        ("--hold-back 30", "such as 0.3"),
        ("--hold-back 0.01", "297 and 3"),
        ("--start 1000", "from 0 to 149.5"),
        ("--report page.txt", ".html"),
        ("--save model.mat", "export"),
        ("--validate {}", "given twice"),
        ("--save {}", "would overwrite an input"),
    ],
)
def test_mistakes_are_one_line_and_harm_no_file(capsys, file, tmp_path, words, message):
    before, old = file.read_bytes(), tmp_path / "old.png"
    old.write_text("old")
    words = [word.format(file) for word in words.split()]
    status, out, err = run(capsys, "identify", file, *COLUMNS, "--plot", old, *words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert (file.read_bytes(), old.read_text()) == (before, "old")


def test_missing_inputs_do_not_pass_for_a_good_fit(capsys, tmp_path, rng):
    frame = log(rng)
    frame.loc[250:, "heat"] = np.nan
    words = "identify", write(tmp_path / "log.csv", frame), *KNOWN
    assert "'heat' of" in run(capsys, *words, "--hold-back", 0.1)[2]
    assert "no values between" in run(capsys, *words, "--start", 130)[2]
    (warning,) = run_json(capsys, *words, "--hold-back", 1 / 3)["warnings"]
    assert "missing in 50 %" in warning


def test_files_that_disagree(capsys, file, tmp_path, rng):
    slow = write(tmp_path / "slow.csv", log(rng).iloc[::2])
    assert "--resample 0.5" in run(capsys, "identify", file, slow, *KNOWN)[2]
    swapped = write(tmp_path / "swapped.csv", log(rng)[["Time (s)", "temp", "heat"]])
    status, _, err = run(capsys, "identify", file, swapped, "--inputs", 1, "--outputs", 2)
    assert status == 2
    assert "choose them by name" in err


def test_no_time_is_not_asked_for_a_time(capsys, file):
    data = run_json(capsys, "identify", file, *KNOWN, "--no-time")
    assert data["dt"] is None
    assert not any("No time" in note for note in data["reading"][0]["notes"])


def test_messages_name_flags():
    def words():
        passed = spell("stable", False), spell("initial_state", "zero"), spell("max_order", 3)
        return [*passed, option("max_order"), option("flow_in")]

    with command_line_spelling({"--max-order"}):
        assert words() == [
            "--no-stable",
            "--initial-state zero",
            "--max-order 3",
            "--max-order",
            "flow_in",
        ]
    assert words() == [
        "stable=False",
        "initial_state='zero'",
        "max_order=3",
        "max_order",
        "flow_in",
    ]


def test_a_column_named_like_a_keyword_keeps_its_name(capsys, tmp_path, rng):
    frame = log(rng).assign(input_noise=1.0)
    words = write(tmp_path / "log.csv", frame), "--inputs", "heat,input_noise", "--outputs", "temp"
    warnings = " ".join(run_json(capsys, "identify", *words, "--order", 1)["warnings"])
    assert "The input input_noise is constant" in warnings
    assert "--initial-state zero" in warnings
