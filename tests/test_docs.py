"""The manual's code runs and gives the output that is shown, and its links lead somewhere."""

import re
import shutil

import pytest
from markdown_it import MarkdownIt

from docs.refresh import PAGES, ROOT, renewed, run_page

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def parse(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def links(page):
    for token in parse(page):
        for child in token.children or []:
            if child.type in ("link_open", "image"):
                yield child.attrs.get("href") or child.attrs["src"]


def anchors(page):
    tokens = parse(page)
    titles = [tokens[i + 1] for i, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.content.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    broken = []
    for link in links(page):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@each_page
def test_examples_print_and_draw_what_the_page_shows(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    for example in run_page(page):
        assert [example.shown[n] for n, line in renewed(example).items() if line is None] == []
        assert example.figure is not None or not example.pictures
        # An example may warn only if the page shows that it does.
        assert [
            text for text in example.warnings if text not in "".join(example.shown.values())
        ] == []


@each_page
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_a_faulty_page_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `st.fir` call\n\n[a](#the-stfir-call) [b](#absent) ![c](absent.png)\n\n"
        "```python\nzero = 0\n```\n\n- A list:\n\n  ```python\n  1 / zero\n  ```\n"
    )
    assert broken_links(page) == ["#absent", "absent.png"]
    with pytest.raises(ZeroDivisionError) as caught:
        run_page(page)
    assert caught.traceback[-1].lineno + 1 == 12
