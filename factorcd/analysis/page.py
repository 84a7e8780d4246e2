"""The report's page: no script, no request, and every figure inline."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from ..models.summary import shown

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_DRAWING = {"svg.fonttype": "none", "font.size": 9.5, "axes.edgecolor": "#77808a", "savefig.dpi": 150}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2430; background: #fff; max-width: 1080px;
       margin: 0 auto; padding: 24px 20px; overflow-wrap: break-word }
h1 { font-size: 26px; margin: 0 }
h2 { font-size: 18px; margin: 26px 0 8px; padding-bottom: 4px; border-bottom: 1px solid #d9dee5 }
p, figcaption, summary, footer { color: #566070; font-size: 13.5px; margin: 6px 0 }
footer { margin-top: 28px }
summary { cursor: pointer }
.columns { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr));
           gap: 0 36px }
.narrow { grid-template-columns: repeat(auto-fill, minmax(min(300px, 100%), 1fr)); gap: 0 16px }
.wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 3px 14px 3px 0; border-bottom: 1px solid #eef1f4 }
th { font-weight: 500; color: #566070 }
figure { margin: 6px 0 10px }
svg { width: 100%; height: auto }
bdi { background: #eef1f4; border-radius: 3px; padding: 0 4px; display: inline-block; margin: 1px 0 }
bdi.negative { background: #fbe6d6 }
mark { background: #dcebfa; font-weight: 600; padding: 0 4px }
.share { white-space: nowrap; display: block; width: 130px }
.share i { display: inline-block; height: 9px; margin-right: 6px; background: #2563a8 }
.lists td { padding-block: 6px; max-width: 440px }
.verdict { background: #eef4fb; border-left: 4px solid #2563a8; margin: 12px 0 8px; padding: 10px 14px;
           font-size: 17px }
.warnings { background: #fff6e5; border-left: 4px solid #d1600f; margin: 8px 0; padding: 8px 14px 8px 30px }
"""


def page(title: str, body: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{shown(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{shown(title)}</h1>{''.join(body)}</body></html>\n"
    )


def section(title: str, *parts: str) -> str:
    return f"<section><h2>{title}</h2>{''.join(parts)}</section>\n" if any(parts) else ""


def columns(*parts: str, narrow: bool = False) -> str:
    return f'<div class="columns{" narrow" * narrow}">{"".join(parts)}</div>'


def folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def bar(share: float, largest: float) -> str:
    return f'<span class="share"><i style="width:{70 * share / largest:.1f}px"></i>{100 * share:.3g}%</span>'


def table(heads: Iterable[Any], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    """`heads` are text; the cells of `rows` are HTML already."""
    head = "".join(f"<th>{shown(each)}</th>" for each in heads)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="wide{kind and " "}{kind}"><table><tr>{head}</tr>{body}</table></div>'


def figure(
    caption: str, draw: Callable[..., object], *args: Any, narrow: bool = False, **options: Any
) -> str:
    """`draw(*args, ax=...)` as SVG, whatever the user's own Matplotlib style."""
    text = io.StringIO()
    with matplotlib.style.context(["default", _DRAWING]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the letters
        canvas = Figure((3.8 if narrow else 5.6, 3.2), layout="constrained")
        draw(*args, ax=canvas.subplots(), **options)
        canvas.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = re.sub(r"(?s).*?<svg ", '<svg role="img" ', text.getvalue(), count=1)
    return f"<figure>{svg}{caption and f'<figcaption>{escape(caption)}</figcaption>'}</figure>"
