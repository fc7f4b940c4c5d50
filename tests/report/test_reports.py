"""Reports from Python for each kind of model, their figures, and tables in a notebook."""

import json
import re
import shutil
import subprocess
from html import unescape

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.report import _paths
from tests.identification.logs import lagged, levels
from tests.report.test_model_report import Page

CHROMIUM = next(filter(shutil.which, ["chromium", "chromium-browser", "google-chrome"]), None)
PLANT = control.ss(control.tf(2, [5, 1]) * control.tf(1, [0.01, 1]))
CYCLES = np.geomspace(1e-3, 1, 40)
RNG = np.random.default_rng(1)
U = levels(RNG, 400, 12)
Y = lagged(U, 5) + 0.02 * RNG.normal(size=400)
MODELS = {
    "identify": lambda: st.identify(U, Y, 1, dt=1, disturbance="box-jenkins"),
    "n4sid": lambda: st.n4sid(U, Y, 1, dt=1),
    "transfer_function": lambda: st.transfer_function(U, Y, 1, 1, dt=1),
    "fir": lambda: st.fir(U, Y, 40, dt=1),
    "process_model": lambda: st.process_model(U, Y, 1, dt=1),
    "grey_box": lambda: st.grey_box(
        U, Y, lambda k, tau: ([[-1 / tau]], [[k / tau]], [[1]], [[0]]), {"k": 1, "tau": 3}, dt=1
    ),
    "frequency": lambda: st.fit_frequency_response(CYCLES, 2 / (10j * np.pi * CYCLES + 1), 1),
    "reduce_model": lambda: st.reduce_model(PLANT, 1),
    "balanced_truncation": lambda: st.balanced_truncation(PLANT, 1),
    "realize": lambda: st.realize(lagged(np.eye(1, 40)[0], 5), 1, dt=1),
}


@pytest.mark.parametrize("kind", MODELS)
def test_every_model_reports_the_rise_time_of_its_lag(kind, tmp_path):
    figures, model = plt.get_fignums(), MODELS[kind]()
    model.report(tmp_path / "model.html")
    source = (tmp_path / "model.html").read_text(encoding="utf-8")
    row = re.search(r"overshoot</th></tr>\s*<tr>(.*?)</tr>", source)[1]
    rise = float(re.findall(r"<td>(.*?)</td>", row)[-3])
    assert_allclose(rise, 5 * np.log(9), rtol=0.05)
    assert not re.search(r"± [\d.e-]+j", source)
    assert plt.get_fignums() == figures
    assert "<table>" in model._repr_html_()


@pytest.fixture(scope="module")
def oven(tmp_path_factory, request):
    log = st.read_record(request.config.rootpath / "datasets" / "simulated_oven.csv")
    frame, path = log.regular().to_frame(), tmp_path_factory.mktemp("oven") / "oven.html"
    u, y = frame["power (%)"], frame["oven (degC)"]
    with pytest.warns(st.DataWarning, match="3 outliers"):
        model = st.identify(u[:500], y[:500], delay=6, dt=5)
    model.report(path, u[500:], y[500:], units={"time": "s"})
    return path


def test_the_summary_has_the_answer_with_units(oven):
    summary = unescape(oven.read_text(encoding="utf-8").partition("</section>")[0])
    for name, right, unit in ("static gain", 1.5, "degC per %"), ("time constant", 120, "s"):
        value, error = re.search(f"{name}</td><td>(.*?) ± (.*?)</td><td>{unit}<", summary).groups()
        assert abs(float(value) - right) < 3 * float(error) < 0.1 * right
    assert_allclose(float(re.search(r"<td>([\d.]+) degC<", summary)[1]), 0.3, rtol=0.1)
    assert any("left out" in text and "drift" in text for text in Page(oven).pictures)


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_the_page_fits_a_desktop_and_a_phone(oven):
    """A page of our own holds the report in frames of both sizes, and measures it there."""
    probe = oven.with_name("probe.html")
    probe.write_text(
        f"""<iframe src="{oven.name}" width=1280 height=800></iframe>
        <iframe src="{oven.name}" width=375 height=700></iframe><pre></pre><script>
        onload = () => document.querySelector("pre").textContent = JSON.stringify(
          [...document.querySelectorAll("iframe")].map(({{contentDocument: page}}) => ({{
            spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            answer: page.querySelector(".columns").getBoundingClientRect().bottom,
            numbers: page.querySelector("table").getBoundingClientRect().bottom,
            broken: [...page.images].filter(image => !image.naturalWidth).length,
            open: page.querySelectorAll("details[open]").length }})));
        </script>"""
    )
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    flags += ["--disable-background-networking", f"--user-data-dir={oven.parent / 'profile'}"]
    command = [CHROMIUM, *flags, "--dump-dom", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    desktop, phone = json.loads(re.search("<pre>(.*?)</pre>", shown)[1])
    assert desktop["answer"] < 800
    assert phone["numbers"] < 700
    for size in desktop, phone:
        assert (size["spill"], size["broken"], size["open"]) == (0, 0, 0)


def test_a_poor_fit_on_new_data_stands_out(tmp_path):
    st.identify(U, Y, 1).report(tmp_path / "model.html", U, 3 * Y)
    source = (tmp_path / "model.html").read_text(encoding="utf-8")
    assert re.search('class="warnings"><li>On validation data: [^<]* poorly', source)


def test_bad_arguments_write_nothing(tmp_path):
    model = st.identify(U, Y, 1)
    with pytest.raises(st.InputError, match=r"end the name in \.html"):
        model.report(tmp_path / "log.csv")
    with pytest.raises(st.InputError, match="keys are among"):
        model.report(tmp_path / "model.html", units={"flow": "l/s"})
    assert not list(tmp_path.iterdir())


def test_step_figures_formulas_and_zeros_agree_with_python_control():
    system = control.ss(control.tf([-3, 2], [4, 1.2, 1]))
    path = StateSpace(system.A, system.B, system.C, system.D, 0)
    info = control.step_info(system, np.linspace(0, 60, 6000))
    _, rise, settling, overshoot = _paths.step_figures(*_paths.step(path), 2)
    assert_allclose([float(rise), float(settling)], [info["RiseTime"], info["SettlingTime"]], 0.02)
    assert overshoot == f"{info['Overshoot']:.0f} %"
    assert _paths.formula(path, 1.5) == "G(s) = (-3 s + 2) / (4 s^2 + 1.2 s + 1) · exp(-1.5 s)"
    assert _paths.zeros(path).startswith("Zeros: 0.6667. A zero in the right half-plane")


@pytest.mark.parametrize("kind", ["fir", "transfer_function"])
def test_the_errors_of_responses_end_at_that_of_the_static_gain(kind):
    model = MODELS[kind]()
    step, bode = model.step_response(200), model.frequency_response([0, 0.1])
    assert_allclose([step.values[-1], bode.values[0]], [model.static_gain] * 2)
    assert_allclose([step.stderr[-1], bode.gain_stderr[0]], [model.static_gain_stderr] * 2, 1e-6)
    assert_allclose(bode.values[1].item(), model.system(np.exp(0.2j * np.pi)))


def test_a_notebook_shows_printed_tables_and_escapes_names():
    html = st.compare({"<b>": st.identify(U, Y, 1)}, U, Y)._repr_html_()
    assert "<td>&lt;b&gt;</td>" in html
    assert "Best on this record" in html
    assert "<td>cost</td>" in st.tls(U[:, None], 2 * U + Y)._repr_html_()
