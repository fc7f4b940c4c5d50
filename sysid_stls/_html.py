"""The parts of a self-contained HTML page. Each escapes the text that it is given."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from sysid_stls._tables import recorded_tables

# No script runs and nothing is fetched, whatever a name holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 74rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25; margin: 0 }
h2 { font-size: 1.25rem; margin-top: 2rem; border-bottom: 1px solid #ccd3dc }
h3 { font-size: 1rem; margin-bottom: .3rem }
h2, h3 { break-after: avoid }
p { margin: .5rem 0 }
.columns { display: flex; flex-wrap: wrap; gap: 0 2rem; align-items: flex-start }
.columns > div { flex: 1 1 26rem; min-width: 0 }
.table { overflow-x: auto; margin: .7rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .15rem .55rem; text-align: right; border-bottom: 1px solid #e3e7ed }
th { background: #f1f4f8 }
td + td { white-space: nowrap }
tr > :first-child { text-align: left }
figure { margin: .7rem 0; break-inside: avoid }
figure > div { overflow-x: auto }
img { max-width: 100% }
img.wide { min-width: 36rem }
figcaption, .note { color: #556070; font-size: .9rem }
pre { background: #f1f4f8; padding: .6rem .8rem; white-space: pre-wrap }
details { border-top: 1px solid #ccd3dc; padding: .5rem 0 }
summary { cursor: pointer; font-weight: 600 }
.verdict, .warnings { margin: .5rem 0; padding: .4rem .8rem; list-style: none;
                      background: #eef4fb; border-left: 4px solid #1a5fa8 }
.warnings { background: #fff5dc; border-color: #d99a00 }
@media (max-width: 30rem) { body { font-size: 14px } th, td { padding: .15rem .3rem } }
"""


def element(tag: str, text: object) -> str:
    """Return text within a tag."""
    return f"<{tag}>{escape(str(text))}</{tag}>"


def bullets(items: Iterable[str], style: str = "notes") -> str:
    """Return a list."""
    return f'<ul class="{style}">{"".join(element("li", item) for item in items)}</ul>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table that scrolls if it is too wide."""
    head = "".join(element("th", cell) for cell in header)
    body = "".join(f"<tr>{''.join(element('td', cell) for cell in row)}</tr>\n" for row in rows)
    return f'<div class="table"><table><tr>{head}</tr>\n{body}</table></div>'


def folded(title: str, parts: Iterable[str]) -> str:
    """Return parts that are hidden until their title is clicked."""
    return f"<details>{element('summary', title)}{''.join(parts)}</details>"


def columns(*sides: Iterable[str]) -> str:
    """Return parts side by side, or one above the other on a narrow screen."""
    parts = "".join(f"<div>{html}</div>" for html in map("".join, sides))
    return f'<div class="columns">{parts}</div>'


def note(text: str) -> str:
    """Return a paragraph in small print."""
    return f'<p class="note">{escape(text)}</p>'


def picture(svg: bytes, caption: str, *, wide: bool = True) -> str:
    """Return an embedded picture. A `wide` one scrolls on a phone, and so stays legible."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode('ascii')}"
    image = f'<img class="{"wide" * wide}" alt="{escape(caption)}" src="{source}">'
    return f"<figure><div>{image}</div>{element('figcaption', caption)}</figure>"


def printed(result: object) -> str:
    """Return what a result prints, with its tables as tables."""
    with recorded_tables() as tables:
        text = str(result)
    parts = []
    for shown, header, rows in tables:
        before, found, after = text.partition(shown)
        if found:
            parts += [_lines(before), table(header, rows)]
            text = after
    return "".join([*parts, _lines(text)])


def _lines(text: str) -> str:
    text = text.strip("\n")
    return f'<div style="white-space: pre-wrap">{escape(text)}</div>' if text else ""


def page(title: str, sections: Mapping[str, Iterable[str]]) -> str:
    """Return the page; `sections` maps each heading to its parts. The first needs no heading."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{element('title', title)}<style>{_STYLE}</style></head><body>{element('h1', title)}",
    ]
    for index, (heading, parts) in enumerate(sections.items()):
        if body := "\n".join(parts):
            anchor = escape(heading.lower().replace(" ", "-"))
            shown = element("h2", heading) if index else ""
            lines.append(f'<section id="{anchor}">{shown}{body}</section>')
    return "\n".join([*lines, "</body></html>\n"])
