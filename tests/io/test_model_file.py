import hashlib
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_equal

import sysid_stls as st

RELEASED = Path(__file__).parent.parent / "data"


def without_title(printed):
    """python-control numbers each new system in its first line."""
    return str(printed).partition("\n")[2]


def identified(case, rng):
    u = rng.normal(size=(1100, 2))
    y = scipy.signal.lfilter([0, 0, 1], [1, -0.7], u @ [1, 0.5]) + 0.05 * rng.normal(size=1100)
    gaps = np.where(np.arange(1100) % 17 == 5, np.nan, y)
    frame = pd.DataFrame(u.astype("f4"), columns=["Δp $", 7])
    calls = {
        "chosen": lambda: st.identify(u[:200], y[:200], delay="auto", max_order=2),
        "labelled, with gaps": lambda: st.identify(frame, gaps, 1, delay=np.uint8(1), dt=1e-9),
        "several": lambda: st.identify([u[:90], u[90:200]], [y[:90], y[90:200]], 1, delay=1),
        "noisy": lambda: st.identify(u, y, 1, delay=1, input_noise=[0, 0.1], output_noise=0.05),
        "step": lambda: st.identify(np.ones(40), 1 - 0.8 ** np.arange(40), 1, initial_state="zero"),
        "free": lambda: st.identify(None, 1e9 * 0.9 ** np.arange(40), 1, offset=False),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.SysidWarning)
        return calls[case]()


@pytest.mark.parametrize(
    "case", ["chosen", "labelled, with gaps", "several", "noisy", "step", "free"]
)
def test_every_public_value_survives(case, rng, tmp_path):
    model = identified(case, rng)
    model.save(tmp_path / "first.json")
    loaded = st.load(tmp_path / "first.json")
    for name in (name for name in dir(model) if name[0] != "_"):
        before, after = getattr(model, name), getattr(loaded, name)
        if name in ("system", "order_evidence"):
            assert without_title(after) == without_title(before)
        elif not callable(before):
            assert type(after) is type(before), name
            assert_equal(after, before, name)
    loaded.save(tmp_path / "second.json")
    assert (tmp_path / "second.json").read_bytes() == (tmp_path / "first.json").read_bytes()


def keys_by_kind(content):
    if isinstance(content, list):
        return {pair for item in content for pair in keys_by_kind(item)}
    if not isinstance(content, dict) or content["kind"] in ("array", "float"):
        return set()
    return {(content["kind"], key) for key in content} | keys_by_kind(list(content.values()))


@pytest.mark.parametrize("name", ["identification-v1.json", "system-v1.json"])
def test_version_1_keeps_its_keys(name, tmp_path):
    st.load(RELEASED / name).save(tmp_path / name)
    old, new = (json.loads((folder / name).read_text()) for folder in (RELEASED, tmp_path))
    assert keys_by_kind(new["model"]) >= keys_by_kind(old["model"])


@pytest.mark.parametrize(
    "change",
    [lambda model: model | {"units": ["m"]}, lambda model: model | {"kind": "new"}, lambda _: 3],
)
def test_a_sound_file_with_unknown_content_is_not_called_damaged(change, tmp_path):
    document = json.loads((RELEASED / "system-v1.json").read_text())
    model = change(document["model"])
    digest = hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()
    (tmp_path / "later.json").write_text(json.dumps(document | {"model": model, "sha256": digest}))
    with pytest.raises(st.InputError, match="later release"):
        st.load(tmp_path / "later.json")


def test_a_changed_byte_is_refused_or_harmless(rng, tmp_path):
    content = (RELEASED / "system-v1.json").read_bytes()
    expected = without_title(st.load(RELEASED / "system-v1.json").system)
    for place in rng.integers(len(content), size=200):
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        (tmp_path / "changed.json").write_bytes(changed)
        try:
            loaded = st.load(tmp_path / "changed.json")
        except st.InputError:
            continue
        assert without_title(loaded.system) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editors_encoding_and_line_ends_do_no_harm(encoding, tmp_path):
    text = (RELEASED / "system-v1.json").read_text()
    (tmp_path / "edited.json").write_text(text, encoding, newline="\r\n")
    assert st.load(tmp_path / "edited.json").order == 1


def test_paths_that_will_not_do(tmp_path):
    model, data = st.load(RELEASED / "system-v1.json"), tmp_path / "plant.mat"
    data.write_text("measurements")
    with pytest.raises(st.InputError, match=r"name it \.json"):
        model.save(data)
    assert data.read_text() == "measurements"
    for call in model.save, st.load:
        with pytest.raises(st.InputError, match="file's name"):
            call(io.StringIO())
