"""A report's figures as PNG files, and report.html, which needs no other file."""

import base64
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from mrblat.comparisons.reports.output import write_figure
from mrblat.comparisons.reports.sections import Section
from mrblat.inference.results.result import Result
from mrblat.models.support.files import write_text


class Page(NamedTuple):
    title: str
    verdict: list[str]
    warnings: list[tuple[str, str]]
    """Whose each is, if that needs saying, and its text."""
    sections: list[Section]
    settings: dict[str, list[str]]
    """Lines for each method."""


def write_page(directory: Path, page: Page) -> None:
    images = {}
    for name, figure in (section.figure for section in page.sections if section.figure):
        write_figure(directory / f"{name}.png", figure)
        images[name] = base64.b64encode((directory / f"{name}.png").read_bytes()).decode()
    source = files("mrblat.comparisons.reports").joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    write_text(directory / "report.html", template.render(**page._asdict(), images=images))


def write_report(
    directory: Path, metrics: Mapping[str, Any], results: Mapping[str, Result], sections: Iterable[Section]
) -> None:
    """Of a comparison."""

    def lines(result: Result) -> list[str]:
        settings = {"model": result.model, "seed": result.seed} | result.settings
        return [
            ", ".join(f"{key}={value}" for key, value in settings.items()),
            ", ".join(f"{package} {version}" for package, version in result.versions.items()),
        ]

    warnings = [(name, doubt) for name, result in results.items() for doubt in result.warnings]
    settings = {name: lines(result) for name, result in results.items()}
    title = f"Posterior comparison: {metrics['title']}"
    write_page(directory, Page(title, metrics["verdict"], warnings, list(sections), settings))
