import pickle
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.regression import literal


def points(rng, m=30, slope=2.0):
    x, x_std, y_std = rng.uniform(0, 10, m), *rng.uniform(0.05, 0.3, (2, m))
    y = slope * x + 1 + y_std * rng.standard_normal(m)
    return x + x_std * rng.standard_normal(m), y, x_std, y_std


def test_pearson_york(public_data):
    x, wx, y, wy = np.loadtxt(
        public_data / "regression/pearson_york.csv", delimiter=",", skiprows=1
    ).T
    std = np.column_stack([wx**-0.5, 0 * x, wy**-0.5])
    for result in (
        st.fit_line(x, y, x_std=std[:, 0], y_std=std[:, 2], scale_covariance=False),
        st.ewtls(np.column_stack([x, np.ones(10)]), y, std=std, scale_covariance=False),
    ):
        assert_allclose(result.X, [-0.48053341, 5.47991022], rtol=0, atol=5e-9)
        assert_allclose(result.stderr, [0.0579850, 0.2949707], rtol=0, atol=5e-8)
        assert result.noise_factor**2 == pytest.approx(1.4832941, abs=1e-7)


def test_amen(public_data):
    table = np.loadtxt(public_data / "regression/amen2012.csv", delimiter=",", skiprows=1)
    _, x, y, var_x, var_y, cov_xy = table.T
    cov = np.zeros((len(x), 3, 3))
    cov[:, ::2, ::2] = np.array([[var_x, cov_xy], [cov_xy, var_y]]).T
    correlation = cov_xy / np.sqrt(var_x * var_y)
    for fit in (
        lambda: st.fit_line(x, y, x_std=var_x**0.5, y_std=var_y**0.5, correlation=correlation),
        lambda: st.ewtls(np.column_stack([x, np.ones(len(x))]), y, cov=cov),
    ):
        # At the scatter of these data, a slope of 0.498 is only 3.6 worse in χ².
        with pytest.warns(st.IdentifiabilityWarning, match=r"Another minimum, \[ 0.4978"):
            assert_allclose(fit().X, [1.17622888, -21.9553309], rtol=1e-8)


@pytest.mark.parametrize("ratio", [0.3, 1, 4])
def test_demings_formula(rng, ratio):
    x, y, _, _ = points(rng)
    (xx, xy), (_, yy) = np.cov(x, y)
    half = (yy - ratio**2 * xx) / (2 * xy)
    line = st.fit_line(x, y) if ratio == 1 else st.fit_line(x, y, x_std=1, y_std=ratio)
    assert line.slope == pytest.approx(half + np.hypot(half, ratio), rel=1e-12)
    assert line.intercept == pytest.approx(y.mean() - line.slope * x.mean(), rel=1e-11)
    assert_allclose(line.slope * line.x_hat + line.intercept, line.y_hat)


def test_exact_x_is_polyfit(rng):
    x, y, _, y_std = points(rng)
    coefficients, covariance = np.polyfit(x, y, 1, w=1 / y_std, cov=True)
    line = st.fit_line(x, y, x_std=0, y_std=y_std)
    assert_allclose(line.X, coefficients, rtol=1e-11)
    assert_allclose(line.covariance, covariance, rtol=1e-10)
    assert_allclose([line.slope_stderr, line.intercept_stderr], np.sqrt(covariance.diagonal()))


def test_against_odrpack(rng):
    odrpack = pytest.importorskip("odrpack")
    x, y, x_std, y_std = points(rng)
    weights = {"weight_x": x_std**-2, "weight_y": y_std**-2}
    peer = odrpack.odr_fit(lambda x, b: b[0] * x + b[1], x, y, [2.0, 1.0], **weights, sstol=1e-15)
    line = st.fit_line(x, y, x_std=x_std, y_std=y_std)
    assert_allclose(line.X, peer.beta, rtol=1e-5)
    assert_allclose(line.stderr, peer.sd_beta, rtol=1e-4)
    assert_allclose(line.covariance, peer.cov_beta * peer.res_var, rtol=1e-4)
    assert_allclose(line.x_hat - x, peer.delta, atol=1e-5)


def test_data_far_from_the_origin(rng):
    x, y, x_std, y_std = points(rng)
    x, y = x + 1.7e12, y - 1e9
    near = st.fit_line(x - 1.7e12, y + 1e9, x_std=x_std, y_std=y_std)
    far = st.fit_line(x, y, x_std=x_std, y_std=y_std)
    assert_allclose([far.slope, far.slope_stderr], [near.slope, near.slope_stderr], rtol=1e-10)
    assert far.cost == pytest.approx(near.cost, rel=1e-12)
    assert far.intercept == pytest.approx(near.intercept - 1e9 - 1.7e12 * near.slope, rel=1e-10)
    at = np.array([[0.0, 1], [5, 1], [20, 1]])
    expected = np.sqrt(np.diag(at @ near.covariance @ at.T))
    assert_allclose(far._stderr_at(at[:, 0] + 1.7e12), expected, rtol=1e-3)


@pytest.mark.parametrize("slope", [1, 1e-2, 1e-6, 0])
def test_swapping_the_axes_inverts_the_slope_even_near_the_vertical(rng, slope):
    x, y, x_std, y_std = points(rng, slope=slope)
    correlation = rng.uniform(-0.3, 0.3, len(x))
    flat = st.fit_line(x, y, x_std=x_std, y_std=y_std, correlation=correlation)
    steep = st.fit_line(y, x, x_std=y_std, y_std=x_std, correlation=correlation)
    assert steep.converged
    assert steep.slope == pytest.approx(1 / flat.slope, rel=1e-7)
    assert steep.slope_stderr == pytest.approx(flat.slope_stderr / flat.slope**2, rel=1e-6)


@pytest.mark.parametrize("x", [[3.3] * 4, [1, -1, -1, 1]])
@pytest.mark.parametrize("x_std", [1, [1, 2, 2, 1]])
def test_a_vertical_line_is_refused(x, x_std):
    with pytest.raises(st.InputError, match="vertical"):
        st.fit_line(x, [-30, -10, 10, 30], x_std=x_std, y_std=1)


def test_a_point_that_drowns_the_rest_is_not_called_converged(rng):
    x, y, x_std, y_std = points(rng)
    x_std[0] = y_std[0] = 1e-25
    with pytest.warns(st.SysidWarning) as caught:
        assert not st.fit_line(x, y, x_std=x_std, y_std=y_std).converged
    assert st.AccuracyWarning in [warning.category for warning in caught]


def test_relative_errors_over_eighteen_decades(rng):
    x = np.geomspace(1e-9, 1e9, 40)
    y = 2 * x + 3e-9
    line = st.fit_line(rng.normal(x, x / 100), rng.normal(y, y / 100), x_std=x, y_std=y)
    assert (np.abs(line.X - [2, 3e-9]) < 4 * line.stderr).all()
    assert (line.stderr < 0.03 * line.X).all()


def test_a_horizontal_line_and_a_fixed_point(rng):
    x, y, x_std, y_std = points(rng)
    assert_allclose(st.fit_line(x, 0 * x + 0.7, x_std=x_std, y_std=y_std).X, [0, 0.7], atol=1e-14)
    x_std[4] = y_std[4] = 0
    line = st.fit_line(x, y, x_std=x_std, y_std=y_std)
    assert line.slope * x[4] + line.intercept == pytest.approx(y[4], rel=1e-13)


@pytest.mark.filterwarnings("ignore::sysid_stls.IdentifiabilityWarning")
@pytest.mark.parametrize(("m", "seeds"), [(6, 60), (1500, 3)])
def test_the_lowest_of_several_minima_is_found(m, seeds):
    slopes = np.tan(np.linspace(-1.57, 1.57, 1000))
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        x, y = rng.standard_normal((2, m))
        x_std, y_std = 10 ** rng.uniform(-1.5, 0.5, (2, m))
        correlation = rng.uniform(-0.9, 0.9, m) * (seed % 2)
        line = st.fit_line(x, y, x_std=x_std, y_std=y_std, correlation=correlation)
        costs = literal.line_costs(x, y, x_std, y_std, correlation, [line.slope, *slopes])
        assert line.converged
        assert line.cost == pytest.approx(costs[0])
        assert line.cost <= costs[1:].min() * (1 + 1e-9)


def test_a_rival_line_is_reported():
    # Half the points lie on y = x and half on y = -x, each sliding freely along its own line.
    x = np.tile(np.linspace(-1, 1, 100), 2)
    sign = np.repeat([1, -1], 100)
    with pytest.warns(st.IdentifiabilityWarning) as caught:
        st.fit_line(x, sign * x, x_std=1, y_std=1, correlation=0.9 * sign)
    assert any("Another minimum" in str(warning.message) for warning in caught)


def test_a_rival_counts_within_the_95_percent_likelihood_interval():
    x, sign = np.tile(np.linspace(-1, 1, 1000), 2), np.repeat([1, -1], 1000)
    y, correlation = sign * x, np.where(sign > 0, 0.9, -0.899)
    slopes, ones = np.linspace(0.01, 3, 300), np.ones(len(x))
    up, down = (literal.line_costs(x, y, ones, ones, correlation, s * slopes) for s in (1, -1))

    def messages(gap):
        std = np.sqrt(abs(up.min() - down.min()) / gap)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            st.fit_line(x, y, x_std=std, y_std=std, correlation=correlation, scale_covariance=False)
        return " ".join(str(warning.message) for warning in caught)

    assert "Another minimum" in messages(3.7)
    assert "Another minimum" not in messages(4.0)


@pytest.mark.parametrize(("m", "correlation"), [(10, 0), (10, 0.5), (50_000, 0)])
def test_it_prints_pickles_and_plots(rng, m, correlation):
    x, y, x_std, y_std = points(rng, m)
    line = st.fit_line(x, y, x_std=x_std, y_std=y_std, correlation=correlation)
    line = pickle.loads(pickle.dumps(line))
    assert f"± {line.slope_stderr:.3g}" in repr(line)
    ax = Figure().subplots()
    assert line.plot(ax) is ax
    across, up = ax.lines[-1].get_data()
    assert_allclose(up, line.slope * across + line.intercept)
    assert max(len(drawn.get_xdata()) for drawn in ax.lines) <= 20_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": [1, 2]}, "x has 3 values and y has 2"),
        ({"x": [1], "y": [1]}, "at least 2"),
        ({"x": [3, 3, 3], "x_std": 0, "y_std": 1}, "vertical"),
        ({"x": np.eye(3)}, "use ewtls"),
        ({"y": [1, np.nan, 2]}, r"y has a NaN at \[1\]"),
        ({"y_std": 1}, "both x_std and y_std"),
        ({"x_std": [1, 2], "y_std": 1}, "each of the 3 points"),
        ({"x_std": 1, "y_std": [1, 1, -1]}, r"y_std is negative at \[2\]"),
        ({"correlation": 1.5}, "from -1 to 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(st.InputError, match=message):
        st.fit_line(**{"x": [1, 2, 3], "y": [2, 4, 7], **options})
