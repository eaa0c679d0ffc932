"""The pieces of a page that needs no other file. Each escapes the text that it is given."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any, NewType

from torchnest._runtime.display import Rows, as_html
from torchnest._runtime.optional import optional

Html = NewType("Html", str)

_FIGURE_INCHES = (6.4, 3.9)
_FULL_BAR = 0.7  # of its line, which leaves room for the figure beside it
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 46rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #c9d1db; break-after: avoid }
h3 { font-size: 1rem; margin-bottom: .3rem; break-after: avoid }
p { color: #465263 }
img { display: block; width: 100%; max-width: 40rem; margin: 1rem auto }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .5rem; border-bottom: 1px solid #e3e8ee; text-align: right;
         overflow-wrap: normal }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
td:first-child { overflow-wrap: anywhere; min-width: 4.5rem }
dl { display: grid; grid-template-columns: minmax(0, 1fr) minmax(0, 2fr); gap: .3rem 1rem }
dt { color: #465263 }
dd { margin: 0 }
.bar { display: inline-block; height: .7rem; margin-right: .5rem; background: #1f77b4;
       print-color-adjust: exact }
.warnings { background: #fff4dd; border-left: 4px solid #c77700; padding: .6rem 1rem .6rem 2rem }
summary { cursor: pointer; margin: .5rem 0 }
@media (max-width: 30rem) {
  body { font-size: 14px }
  table { font-size: 13px }
  th, td { padding: .3rem .25rem }
  dl { grid-template-columns: minmax(0, 2fr) minmax(0, 3fr) }
}
"""


def page(title: str, pieces: Iterable[Html]) -> str:
    body = "\n".join(pieces)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{element('h1', title)}\n{body}\n</body>\n</html>\n"
    )


def element(tag: str, text: str) -> Html:
    return Html(f"<{tag}>{escape(text)}</{tag}>")


def table(rows: Rows) -> Html:
    return Html(f'<div class="table">{as_html(rows)}</div>')


def folded(summary: str, content: Html) -> Html:
    return Html(f"<details>{element('summary', summary)}{content}</details>")


def facts(values: Mapping[str, Any]) -> Html:
    items = (element("dt", str(name)) + element("dd", str(value)) for name, value in values.items())
    return Html(f"<dl>{''.join(items)}</dl>")


def bars(shares: Mapping[str, float]) -> Html:
    items = (
        f'{element("dt", name)}<dd><span class="bar" style="width: {_FULL_BAR * share:.1%}">'
        f"</span>{share:.1%}</dd>"
        for name, share in shares.items()
    )
    return Html(f"<dl>{''.join(items)}</dl>")


def warning_list(sentences: Iterable[str]) -> Html:
    return Html(f'<ul class="warnings">{"".join(element("li", each) for each in sentences)}</ul>')


def figure(draw: Callable[..., Any], description: str) -> Html:
    """What ``draw(ax=...)`` draws. As an image, nothing in it can run."""
    canvas = optional("matplotlib.figure", "plot").Figure(_FIGURE_INCHES, layout="constrained")
    draw(ax=canvas.subplots())
    svg = io.BytesIO()
    # The browser sets the text, and has letters that matplotlib's font lacks.
    style = {"svg.fonttype": "none", "svg.hashsalt": "torchnest", "svg.image_inline": True}
    with optional("matplotlib", "plot").rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        canvas.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    source = base64.b64encode(svg.getvalue()).decode()
    return Html(f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{source}">')
