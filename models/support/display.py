"""Short views of an object, as text, LaTeX and a notebook's HTML. Whatever they are given is shown as text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from mrblat.models.support.errors import code_of

_LATEX = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"}
    | {letter: f"${letter}$" for letter in "<>|"}
    | {"±": r"$\pm$", "−": "$-$", "Λ": r"$\Lambda$", "κ": r"$\kappa$", "*": "{*}"}
)


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(len(line[column]) for line in lines) for column in range(len(self.header))]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip() for line in lines
        )

    def markdown(self) -> str:
        return "".join(f"| {' | '.join(line)} |\n" for line in (self.header, ["---"] * len(self.header), *self.rows))

    def latex(self) -> str:
        """A tabular for the package booktabs."""
        header, *rows = (
            " & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in (self.header, *self.rows)
        )
        opening = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        return "\n".join([opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])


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
