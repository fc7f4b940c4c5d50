import numpy as np
import pytest
from matplotlib.figure import Figure

import sysid_stls as st
from sysid_stls.plotting._axes import draw_band, extremes, one_axes


@pytest.mark.parametrize("is_log", [False, True])
@pytest.mark.parametrize("length", [4001, 100_003])
def test_thinning_keeps_ends_spikes_and_gaps(rng, length, is_log):
    values = rng.normal(size=length)
    values[[7, length // 3]] = 50, -50
    values[length // 2 : length * 6 // 10] = np.nan
    shown = extremes(values, is_log=is_log)
    assert {0, 7, length // 3, length - 1} <= set(shown)
    assert np.isnan(values[shown]).any()
    assert len(shown) <= 4000
    assert not is_log or set(range(100)) <= set(shown)


def test_a_band_is_in_view_but_for_its_spikes():
    ax, curve, half = Figure().subplots(), np.linspace(0, 1, 100), np.full(100, 0.3)
    half[50] = np.inf
    draw_band(ax, np.arange(100), curve, curve - half, curve + half)
    assert ax.get_ylim() == pytest.approx((-0.3, 1.3), abs=0.05)


def test_a_figure_is_no_axes():
    with pytest.raises(st.InputError, match="holds a Figure"):
        one_axes(Figure())


def test_a_reduction_is_drawn_against_cycles():
    omega = 2 * np.pi * 50
    A = [[0, 1, 0], [-(omega**2), -0.002 * omega, 0], [0, 0, -1e4]]
    result = st.balanced_truncation((A, [[0], [omega**2], [1]], [[1, 0, 1]], [[0]]), 2)
    ax = result.plot(Figure().subplots())
    frequencies, gains = ax.lines[0].get_data()
    assert frequencies[gains.argmax()] == pytest.approx(50, rel=1e-4)
    assert "cycles per unit time" in ax.get_xlabel()
