import pytest
from numpy.testing import assert_allclose


@pytest.fixture(scope="module")
def outputs(run_quick):
    return run_quick("multivariate_stls")


@pytest.mark.parametrize("name", ["table_1", "table_2", "table_3"])
def test_all_methods_reach_one_minimum(outputs, name):
    assert outputs.table(name)["cost spread"].max() < 1e-8
    assert outputs.has_figure(name)


def test_structure_pays_more_as_the_record_grows(outputs):
    table = outputs.table("table_1")
    assert (table["STLS"] < table["TLS"]).all()
    assert (table["TLS"] < table["LS"]).all()
    short, long = table["STLS"] / table["TLS"]
    assert long < short


def test_errors_grow_with_n_and_stls_stays_ahead(outputs):
    few = outputs.table("table_2").iloc[0]
    many = outputs.table("table_2").iloc[-1]
    assert few["STLS"] < many["STLS"] < min(many["LS"], many["TLS"])


def test_stls_stays_ahead_with_several_right_hand_sides(outputs):
    several = outputs.table("table_3").iloc[-1]
    assert several["STLS"] < min(several["LS"], several["TLS"])


def test_mvk_is_the_most_accurate_on_the_benchmark(outputs):
    table = outputs.table("table_4").set_index("method")
    assert_allclose(table["beta"], 0.7602263542172, rtol=1e-7)
    assert_allclose(table["cost"], 0.68746201863956, rtol=1e-12)
    assert table["abs(H)"]["MVK"] < 1e-12
    assert table["abs(H)"]["MVK"] <= table["abs(H)"][["NM", "QN"]].min()


def test_iterations_and_memory_per_row_do_not_grow_with_m(outputs):
    table = outputs.table("growth")
    assert table["iterations"].is_monotonic_decreasing
    assert table["bytes per row"].iloc[-1] < 1.1 * table["bytes per row"].iloc[0]
