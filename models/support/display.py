"""Short views of an object, as text and as a notebook's HTML. Whatever they are given is shown as text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from mrblat.models.support.errors import code_of


def time_span(time: np.ndarray) -> str:
    return f"{len(time)}, from {round(float(time[0]), 6)} to {round(float(time[-1]), 6)} s"


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning [{code_of(warning)}]: {warning}" for warning in warnings]


def as_text(title: str, facts: Mapping[str, str], notes: Iterable[str] = ()) -> str:
    width = max(map(len, facts))
    return "\n".join([title, *(f"  {name:{width}}  {value}" for name, value in facts.items()), *notes])


def as_html(title: str, rows: Iterable[Sequence[str]], notes: Iterable[str] = (), header: Sequence[str] = ()) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    table = (row(header, "th") if header else "") + "".join(row(cells, "td") for cells in rows)
    below = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # The classes stop Jupyter from reading a name between dollar signs as maths.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b><table>{table}</table>{below}</div>'
