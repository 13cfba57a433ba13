"""A comparison's figures as PNG files, and report.html, which needs no other file."""

import base64
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from mrblat.comparisons.exhibits import FIGURE_NAMES, Exhibit
from mrblat.comparisons.output import write_figure
from mrblat.inference.result import Result
from mrblat.models.files import write_text


def write_report(
    directory: Path, metrics: Mapping[str, Any], results: Mapping[str, Result], exhibits: Iterable[Exhibit]
) -> None:
    exhibits, images = list(exhibits), {}
    for name, figure in (exhibit.figure for exhibit in exhibits if exhibit.figure):
        write_figure(directory / f"{name}.png", figure)
        images[name] = base64.b64encode((directory / f"{name}.png").read_bytes()).decode()
    for name in set(FIGURE_NAMES) - set(images):  # one from an earlier run would contradict the report
        (directory / f"{name}.png").unlink(missing_ok=True)
    source = files("mrblat.comparisons").joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    page = template.render(metrics=metrics, results=results, exhibits=exhibits, images=images)
    write_text(directory / "report.html", page)
