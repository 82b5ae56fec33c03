"""Writes a report: one HTML file with no script, and nothing to fetch."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import TypeAlias

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from dcto_torch.findings import Finding
from dcto_torch.reporting import markup
from dcto_torch.reporting.canvas import PANEL_SIZE, Chart, Keys, add_legend, draw_panel


@dataclass(frozen=True)
class Headed:
    """A table whose columns get those `headings`, in plain words, in place of their names."""

    frame: pd.DataFrame
    headings: Mapping[str, str]


Block: TypeAlias = str | pd.DataFrame | Headed | dict[str, str] | Chart | Figure
"""A paragraph, a table, a list of facts, a chart, or a figure that was made elsewhere."""

# In shares of a picture: where the axes start, the edges that their labels may reach, and the widest margin,
# so that a long label cannot squeeze the axes away.
_FIRST_PLACE, _EDGES, _MOST_MARGIN = (0.15, 0.16, 0.82, 0.77), np.array([0.012, 0.015, 0.985, 0.985]), 0.45
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def page(
    title: str,
    answer: Sequence[str],
    steps: Sequence[str],
    findings: Sequence[Finding],
    sections: Sequence[Section],
) -> str:
    """Writes the page: the answer, the next `steps`, and the verdict. An empty section is left out."""
    lead, *rest = answer or [""]
    opening = [
        markup.paragraph(lead, "lead") * bool(lead),
        *map(markup.paragraph, rest),
        markup.how_grave(findings),
    ]
    parts = [f"<h1>{escape(title)}</h1>{''.join(opening)}", f"<h2>What to do next</h2>{markup.steps(steps)}"]
    parts += [f"<h2>Verdict</h2>{markup.listed(findings)}"] * bool(findings)
    for section in sections:
        if body := "".join(map(_block, section.blocks)):
            parts.append(f"<h2>{escape(section.title)}</h2>{body}")
    style = files("dcto_torch.reporting").joinpath("page.css").read_text("utf-8")
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title>\n<style>\n{style}</style>",
            "</head>\n<body>\n<main>",
            *(f"<section>{part}</section>" for part in parts),
            "</main>\n</body>\n</html>\n",
        ]
    )


def _block(block: Block) -> str:
    if isinstance(block, str):
        return markup.paragraph(block) if block else ""
    if isinstance(block, pd.DataFrame):
        return "" if block.empty else markup.table(block)
    if isinstance(block, Headed):
        return "" if block.frame.empty else markup.table(block.frame, headings=block.headings)
    if isinstance(block, dict):
        return markup.facts(block) if block else ""
    if isinstance(block, Figure):
        return f'<figure class="whole">{_svg(block)}</figure>'
    return _chart(block) if block.panels else ""


def _chart(chart: Chart) -> str:
    """Writes each panel as a picture of its own, so that a narrow screen can stack them."""
    keys: Keys = {}
    pictures = []
    for panel in chart.panels:
        figure = Figure(figsize=PANEL_SIZE, layout="none")  # type: ignore[arg-type]
        keys |= draw_panel(figure.add_axes(_FIRST_PLACE), panel)
        pictures.append(_svg(figure, fitted=True))
    legend = "".join(_key(label, keys) for label in keys)
    return (
        f'<figure><div class="panels">{"".join(pictures)}</div><div class="legend">{legend}</div>'
        f"<figcaption>{escape(chart.caption)}</figcaption></figure>"
    )


def _key(label: str, keys: Keys) -> str:
    swatch = Figure(figsize=(0.36, 0.18))
    add_legend(swatch, {"": keys[label]}, 1, (0.02, -0.1))
    return f"<span>{_svg(swatch)}{escape(label)}</span>"


def _fit(axes: Axes) -> None:
    """Makes room for the labels in one pass. Matplotlib's layouts take three, and half a report's time."""
    whole = axes.get_tightbbox(for_layout_only=True)
    assert whole is not None
    inner, outer = axes.get_position().extents, whole.transformed(axes.figure.transFigure.inverted()).extents
    corners = _EDGES + np.subtract(inner, outer).clip(-_MOST_MARGIN, _MOST_MARGIN)
    axes.set_position(Bbox.from_extents(*corners))


def _svg(figure: Figure, fitted: bool = False) -> str:
    text = io.StringIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "dcto_torch", "svg.image_inline": True}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if fitted:
            _fit(figure.axes[0])
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", dpi=200, metadata=blank, transparent=True)
    svg = text.getvalue()
    start, rest = svg[svg.index("<svg") :].split(">", 1)
    # HTML needs no namespaces, and the groups' ids would repeat from one picture to the next.
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", start) + ">" + re.sub(r'<g id="[^"]*"', "<g", rest)
