"""What `mrblat diagnose` writes."""

from collections.abc import Callable

from mrblat.comparisons.charts.chart import chart_files, write_charts
from mrblat.comparisons.charts.of_fits import labelled, sd_ratio_charts
from mrblat.comparisons.reports.authorship import LATEX_MARK
from mrblat.comparisons.reports.destination import Destination
from mrblat.inference.results.diagnosis import Diagnosis
from mrblat.models.support.files import PathLike, write_text


def diagnosis_writer(folder: PathLike) -> Callable[[Diagnosis], None]:
    """Checks the names at once, and writes later."""
    destination = Destination("diagnose", folder, ["diagnosis.tex", *chart_files(["diagnosis"])])

    def write(found: Diagnosis) -> None:
        with destination.staged() as stage:
            write_charts(
                stage,
                "diagnosis",
                sd_ratio_charts({labelled(found.method or "fit", found): found.sd_ratio}, found.time, found.names),
            )
            write_text(stage / "diagnosis.tex", LATEX_MARK + found.to_latex())

    return write
