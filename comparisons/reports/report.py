"""A comparison's figures as PNG files, and report.html, which needs no other file."""

import base64
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from mrblat.comparisons.reports.output import write_figure
from mrblat.comparisons.reports.sections import FIGURE_NAMES, Section
from mrblat.inference.result import Result
from mrblat.models.support.files import write_text


def write_report(
    directory: Path, metrics: Mapping[str, Any], results: Mapping[str, Result], sections: Iterable[Section]
) -> None:
    sections, images = list(sections), {}
    for name, figure in (section.figure for section in sections if section.figure):
        write_figure(directory / f"{name}.png", figure)
        images[name] = base64.b64encode((directory / f"{name}.png").read_bytes()).decode()
    for name in set(FIGURE_NAMES) - set(images):  # one from an earlier run would contradict the report
        (directory / f"{name}.png").unlink(missing_ok=True)
    source = files("mrblat.comparisons.reports").joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    page = template.render(metrics=metrics, results=results, sections=sections, images=images)
    write_text(directory / "report.html", page)
