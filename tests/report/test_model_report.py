import base64
import shlex
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import sysid_stls as st
from sysid_stls.io._names import with_unit
from sysid_stls.plotting._figures import as_svg, house_style
from sysid_stls.report import _figures
from sysid_stls.report._findings import Check, Findings
from tests.cli.plant import COLUMNS, DELAY, log, response, write
from tests.cli.running import run, run_json


class Page(HTMLParser):
    """A page's tags, text, and the text within each of its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        found = dict(attributes)
        assert found.get("href", "#").startswith("#")
        if "src" in found:
            svg = base64.b64decode(found["src"].removeprefix("data:image/svg+xml;base64,"))
            self.pictures.append("".join(ElementTree.fromstring(svg).itertext()))

    def handle_data(self, data):
        self.text += data


def test_page_has_every_part_and_names_stay_text(capsys, tmp_path, rng):
    u, y = r"$\bad{$ 温", "<script>&amp;"
    file = write(tmp_path / "<i>.csv", log(rng).rename(columns={"heat": u, "temp": y}))
    words = [file, "--inputs", u, "--outputs", y, "--delay", DELAY, "--max-order", 2]
    words += ["--hold-back", 0.3, "--report", tmp_path / "out.html"]
    data = run_json(capsys, "identify", *words)
    page = Page(tmp_path / "out.html")
    assert not page.tags & {"script", "i", "link"}
    command = shlex.join(["sysid-stls", "identify", *map(str, words), "--json"])
    fits = [f"{entry['fit'][0]:.1f} %" for entry in data["fits"]]
    tau = f"{data['time_constants'][0]:.4g}"
    for text in (f"{y} from {u}", "separated by commas", "(chosen)", tau, command, *fits):
        assert text in page.text
    drawn = ["simulation fit", "unit step", "gain (dB)", *["measured − response"] * 2]
    drawn += ["estimation data", "held-back data", "lag", "lag", "misfit"]
    assert all(text in picture for text, picture in zip(drawn, page.pictures, strict=True))
    assert f"{u} → {y}" in page.pictures[2]
    assert "95 % band" in page.pictures[1]
    assert data["warnings"] == []


def test_validation_page_keeps_the_models_warnings(capsys, tmp_path, rng):
    file, model = write(tmp_path / "log.csv", log(rng)), tmp_path / "model.json"
    words = *COLUMNS, "--order", 2, "--delay", DELAY, "--save", model
    warnings = run_json(capsys, "identify", file, *words)["warnings"]
    assert run(capsys, "validate", model, file, "--report", tmp_path / "out.html")[0] == 0
    page = Page(tmp_path / "out.html")
    assert "no better than order 1" in warnings[0]
    assert warnings[0] in page.text


def test_page_of_a_free_response(capsys, tmp_path, rng):
    y = 0.9 ** np.arange(60) + 1e-3 * rng.normal(size=60)
    file = write(tmp_path / "decay.csv", pd.DataFrame({"y": y}))
    run(capsys, "identify", file, "--outputs", "y", "--order", 1, "--report", tmp_path / "out.html")
    assert "Free response of y" in Page(tmp_path / "out.html").text


def test_a_long_record_makes_a_small_picture_on_its_own_time_axis(rng):
    u, noise = rng.normal(size=(2, 200_000))
    y = response(u) + 0.1 * noise
    model = st.identify(u[:300], y[:300], 1, delay=DELAY)
    check = Check("held-back", "held-back data", model.validate(u, y), 1e6)
    with house_style():
        figure = _figures.simulation_figure(Findings(model, [], [check], {}, None), [check])
        assert len(as_svg(figure)) < 300_000
    assert figure.axes[0].get_xlim() == pytest.approx((1e6, 1.2e6), rel=0.02)
    part = _figures.close_up(check)
    first = int(part.start - 1e6)
    assert first == 1000 * y.reshape(200, -1).std(axis=1).argmax()
    assert part.validation.y_simulated == pytest.approx(response(u)[first : first + 1000], abs=0.2)


def test_channels_beyond_the_limit_are_not_drawn(rng, monkeypatch):
    monkeypatch.setattr(_figures, "MOST_INPUTS", 1)
    u = rng.normal(size=(200, 2))
    model = st.identify(u, response(u[:, 0]) + u[:, 1], 1, delay=[DELAY, 0])
    (panel,) = _figures.step_figure(Findings(model, [], [], {}, None)).axes
    assert (panel.get_title(), panel.get_xlabel()) == ("u[0] → y[0]", "sample")


def test_a_unit_is_shown_once():
    pairs = ("flow (l/s)", "l/s"), ("U / V", "V"), ("speed", "s"), ("x", "")
    assert [with_unit(*pair) for pair in pairs] == ["flow (l/s)", "U / V", "speed (s)", "x"]
