"""Writes text, tables and findings as HTML. All text is escaped here."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from dcto_torch.digits import number
from dcto_torch.findings import ERROR, SEVERITIES, WARNING, Finding, gravest_first
from dcto_torch.reporting.precision import with_digits
from dcto_torch.words import in_words

# A longer table is cut. This has room for a row for each of the most variables that a problem may have.
MOST_ROWS = 250
# A table with more columns than this is laid out row by row on a narrow screen.
_NARROW_COLUMNS = 4


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def table(frame: pd.DataFrame, most: int = MOST_ROWS, headings: Mapping[str, str] | None = None) -> str:
    """Writes a table as HTML. An index of unnamed row numbers is left out."""
    shown, levels = with_digits(frame.head(most), "–"), frame.index.nlevels
    frame = frame.rename(columns=headings or {})
    labelled = not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None
    kinds = ["" if pd.api.types.is_numeric_dtype(dtype) else ' class="words"' for dtype in frame.dtypes]
    head = [f'<th class="words">{escape(str(name or ""))}</th>' for name in frame.index.names] * labelled
    head += [f"<th{kind}>{escape(str(name))}</th>" for name, kind in zip(frame.columns, kinds, strict=True)]
    rows = []
    for label, *values in shown.itertuples(name=None):
        cells = [f'<th class="words">{_cell(part)}</th>' for part in (label if levels > 1 else [label])]
        cells = cells * labelled + [
            f'<td{kind} data-name="{escape(str(name))}">{_cell(value)}</td>'
            for value, name, kind in zip(values, frame.columns, kinds, strict=True)
        ]
        rows.append(f"<tr>{''.join(cells)}</tr>")
    rest = paragraph(f"The first {most} of {len(frame):,} rows.", "note") if len(frame) > most else ""
    body = f"<thead><tr>{''.join(head)}</tr></thead><tbody>{''.join(rows)}</tbody>"
    style = "table broad" if len(head) > _NARROW_COLUMNS else "table"
    return f'<div class="{style}"><table>{body}</table></div>{rest}'


def facts(pairs: dict[str, str]) -> str:
    items = (f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in pairs.items())
    return f"<dl>{''.join(items)}</dl>"


def steps(texts: Sequence[str]) -> str:
    return "<ol>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ol>"


def how_grave(findings: Sequence[Finding]) -> str:
    """Says in one paragraph whether the answer may be used."""
    if not findings:
        return paragraph("No findings: none of the checks gave a reason to doubt this answer.", "clear")
    counts = {severity: sum(each.severity == severity for each in findings) for severity in SEVERITIES}
    found = in_words(f"{count} {name}{'s' * (count > 1)}" for name, count in counts.items() if count)
    if counts[ERROR]:
        return paragraph(
            f"Do not use this answer as it stands: it is likely to be wrong. The checks gave {found}.", "stop"
        )
    limits = " A warning limits what it can be used for." * bool(counts[WARNING])
    return paragraph(f"No check says that this answer is wrong. They gave {found}.{limits}", "care")


def listed(findings: Sequence[Finding]) -> str:
    items = (
        f'<li class="{f.severity}"><div><b>{f.severity}:</b> <code>{escape(f.code)}</code></div>'
        f"{escape(f.message)}</li>"
        for f in gravest_first(findings)
    )
    return f'<ul class="findings">{"".join(items)}</ul>' * bool(findings)


def notebook(answer: Sequence[str], tables: Sequence[pd.DataFrame], findings: Sequence[Finding]) -> str:
    """Writes a result as HTML for a notebook.

    It brings no style, so that it suits the notebook's theme. The classes keep MathJax off the names.
    """
    parts = [*map(paragraph, answer), *(table(frame, 60) for frame in tables if not frame.empty)]
    parts += [how_grave(findings), listed(findings)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return escape(number(value) if isinstance(value, float) else str(value))
