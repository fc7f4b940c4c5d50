"""Run the manual's examples, and renew the output and the pictures that its pages show.

    python docs/refresh.py [PAGE ...]

A ``text`` block right after a Python block holds lines of that block's output. A picture from
``pictures/`` shows the last figure of the Python block before it.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from markdown_it import MarkdownIt

import sysid_stls as st
from sysid_stls._errors import warnings_sent_to

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?")
_COLOURS = 64  # enough for a few curves with smooth edges, at a third of the size


class Example(NamedTuple):
    """What a Python block printed and drew, and what its page shows of that."""

    printed: list[str]
    figure: Any
    shown: dict[int, str]  # by the number of the line in the page
    pictures: list[Path]
    warnings: list[str]


def run_page(page: Path) -> list[Example]:
    """Run a page's Python blocks in one namespace, with the page's line numbers in tracebacks."""
    namespace, examples, previous = {"__name__": "__main__"}, [], None
    for token in MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8")):
        kind = token.info.strip() if token.type == "fence" else None
        if kind == "python":
            examples.append(_run("\n" * (token.map[0] + 1) + token.content, page, namespace))
        elif kind == "text" and previous == "python":
            examples[-1].shown.update(enumerate(token.content.splitlines(), token.map[0] + 1))
        sources = [child.attrs["src"] for child in token.children or [] if child.type == "image"]
        for source in filter(lambda source: "pictures/" in source and examples, sources):
            examples[-1].pictures.append(page.parent / source)
        previous = kind
    return examples


def _run(source: str, page: Path, namespace: dict[str, Any]) -> Example:
    stream, warnings = io.StringIO(), []

    def keep(message: str, _: type[st.SysidWarning]) -> None:
        warnings.append(message)

    try:
        with contextlib.redirect_stdout(stream), warnings_sent_to(keep):
            exec(compile(source, page, "exec"), namespace)
        figure = plt.gcf() if plt.get_fignums() else None
    finally:
        plt.close("all")
    return Example(stream.getvalue().splitlines(), figure, {}, [], warnings)


def renewed(example: Example) -> dict[int, str | None]:
    """Match each shown line to the next printed one with the same words, or else to None."""
    lines, found = iter(example.printed), {}
    for number, shown in example.shown.items():
        if shown.strip() not in ("", "…", "..."):
            found[number] = next((line for line in lines if _words(line) == _words(shown)), None)
    return found


def _words(line: str) -> str:
    return "".join(_NUMBER.sub("#", line).split())


def _save(figure: Any, path: Path) -> None:
    from PIL import Image  # it comes with matplotlib

    figure.savefig(stream := io.BytesIO(), dpi=80)
    path.parent.mkdir(exist_ok=True)
    Image.open(stream).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def refresh(page: Path) -> None:
    """Rewrite a page's output and pictures, and print what needs a writer's care."""
    lines = page.read_text(encoding="utf-8").split("\n")
    for example in run_page(page):
        for path in example.pictures:
            _save(example.figure, path)
        for number, line in (found := renewed(example)).items():
            lines[number] = lines[number] if line is None else line
        if None in found.values():
            print(f"{page.name}:{min(found)}: the output is now", *example.printed, sep="\n")
    page.write_text("\n".join(lines), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "datasets", "datasets")
        for page in pages:
            refresh(page)
