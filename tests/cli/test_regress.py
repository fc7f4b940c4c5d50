import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.cli.running import run, run_json

LINE = ("--inputs", "x", "--outputs", "y")


@pytest.fixture
def table(rng):
    # The first column is unsorted and has repeats, which a time series would not survive.
    time, x = rng.integers(0, 9, 30), rng.uniform(1, 9, 30)
    sx, sy, r = rng.uniform(0.05, 0.2, (3, 30))
    noisy = {"x": rng.normal(x, sx), "y": rng.normal(2 * x + 1, sy), "z": rng.normal(x + time, sy)}
    return pd.DataFrame({"time": time, **noisy, "sx": sx, "sy": sy, "r": r})


@pytest.fixture
def file(table, tmp_path):
    table.to_csv(tmp_path / "points.csv", index=False)
    return tmp_path / "points.csv"


def test_pearson_york_and_amen(capsys, public_data):
    folder = public_data / "regression"
    options = "--input-noise wx --output-noise wy --noise-columns weight --no-scale-covariance"
    data = run_json(capsys, "regress", folder / "pearson_york.csv", *LINE, *options.split())
    assert data["intercept"] == pytest.approx([5.47991022], abs=1e-8)
    assert data["intercept_stderr"] == pytest.approx([0.2949707], abs=1e-7)
    options = (
        "--input-noise var_x --output-noise var_y --noise-columns variance --covariance cov_xy"
    )
    data = run_json(capsys, "regress", folder / "amen2012.csv", *LINE, *options.split())
    assert data["coefficients"][0] == pytest.approx([1.17622888], abs=1e-8)


def test_each_way_to_state_the_noise(capsys, table, file):
    for options, noise in [
        ("", {}),
        ("--output-noise sy", {"x_std": 0, "y_std": table.sy}),
        ("--input-noise 2% --output-noise 0.1", {"x_std": 0.02 * table.x, "y_std": 0.1}),
        (
            "--input-noise sx --output-noise SY --correlation r",
            {"x_std": table.sx, "y_std": table.sy, "correlation": table.r},
        ),
        (
            "--input-noise 0.1 --output-noise 0.2 --covariance -0.01",
            {"x_std": 0.1, "y_std": 0.2, "correlation": -0.5},
        ),
    ]:
        data = run_json(capsys, "regress", file, *LINE, *options.split())
        line = st.fit_line(table.x, table.y, **noise)
        assert data["rows"] == 30
        assert_allclose([*data["coefficients"][0], *data["intercept"]], line.X, rtol=1e-9)
        assert_allclose(data["covariance"], line.covariance, rtol=1e-8)


def test_several_inputs_and_outputs(capsys, table, file, tmp_path):
    options = "--inputs x,time --outputs y z --input-noise sx,0 --output-noise sy --corrected"
    data = run_json(capsys, "regress", file, *options.split(), tmp_path / "out.csv")
    std = np.column_stack([table.sx, np.zeros((30, 2)), table.sy, table.sy])
    expected = st.ewtls(table[["x", "time"]].assign(one=1), table[["y", "z"]], std=std)
    assert_allclose([*data["coefficients"], data["intercept"]], expected.X, rtol=1e-8)
    written = pd.read_csv(tmp_path / "out.csv")
    assert_allclose(written[["x corrected", "time corrected"]], expected.A_hat[:, :2])
    assert_allclose(written[["y corrected", "z corrected"]], expected.B_hat)
    assert_allclose(written.z, table.z)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_through_the_origin(capsys, table, file, correlation):
    data = run_json(capsys, "regress", file, *LINE, "--no-intercept", "--correlation", correlation)
    expected = st.gtls(table.x, table.y, [[1, correlation], [correlation, 1]])
    assert_allclose(data["coefficients"][0], expected.X)
    assert data["intercept"] is None


def test_the_text_and_the_plot(capsys, table, tmp_path):
    file, picture = tmp_path / "points.csv", tmp_path / "line.png"
    table.rename(columns={"y": r"$\cost$"}).to_csv(file, index=False)
    status, out, err = run(capsys, "regress", file, *LINE[:3], r"$\cost$", "--plot", picture)
    assert (status, err) == (0, "")
    assert f"± {st.fit_line(table.x, table.y).slope_stderr:.3g}" in out
    assert "units matter" in out
    assert "--time" not in out
    assert matplotlib.image.imread(picture).std() > 0.01


def test_an_incomplete_row_is_dropped_only_on_request(capsys, table, file):
    table.loc[4, "sy"] = np.nan
    table.to_csv(file, index=False)
    words = ("regress", file, *LINE, "--output-noise", "sy")
    status, _, err = run(capsys, *words)
    assert status == 2
    assert "data row 5 has no finite value for the noise of 'y'" in err
    data = run_json(capsys, *words, "--drop-incomplete")
    assert (data["rows"], data["dropped_rows"]) == (29, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--input-noise 1", "needs --output-noise"),
        ("--output-noise 1 2", "2 values for 1 column"),
        ("--output-noise -1", "negative"),
        ("--output-noise nan", "finite number"),
        ("--output-noise 0,5", "such as 0.5"),
        ("--outputs z --output-noise 1,5", "write 1.5 or 1 5"),
        ("--output-noise 0", "declared exact"),
        ("--output-noise nothing", "nothing"),
        ("--correlation x", "beyond -1 to 1 in data row 1"),
        ("--correlation 0.1 --covariance 0.1", "not both"),
        ("--covariance 0.1", "needs --input-noise"),
        ("--outputs z --correlation 0.1", "one input and one output"),
        ("--outputs z --plot line.png", "draws a line"),
        ("--plot line.txt", "end the name in"),
        ("--corrected points.csv", "overwrite"),
    ],
)
def test_mistakes(capsys, file, monkeypatch, options, message):
    monkeypatch.chdir(file.parent)
    status, out, err = run(capsys, "regress", file, *LINE, *options.split())
    assert (status, out) == (2, "")
    assert message in err
    assert list(file.parent.iterdir()) == [file]
