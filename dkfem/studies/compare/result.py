"""What `compare` returns."""

from contextlib import closing
from typing import TYPE_CHECKING

from dkfem.results.files import PathLike
from dkfem.results.output import Output
from dkfem.studies.compare import files, page, wording
from dkfem.studies.compare.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Comparison:
    """Density methods against particles. Printing it gives the checks and the verdicts."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def __repr__(self) -> str:
        return wording.as_text(self._findings)

    def _repr_html_(self) -> str:
        return page.for_notebook(self._findings)

    @property
    def verdicts(self) -> dict[str, str]:
        """For each method "agree", "disagree", "need more runs" or "failed"."""
        return {name: entry.verdict for name, entry in self._findings.methods.items()}

    @property
    def refine(self) -> list[str]:
        """Which of "step" and "mesh" were found too coarse for `hybrid`."""
        return self._findings.refine

    @property
    def table(self) -> "DataFrame":
        """Every check, by method, quantity and statistic."""
        return files.table(self._findings)

    @property
    def costs(self) -> "DataFrame":
        """The `runs` of each method that finished, and its processor `seconds_per_run`."""
        from pandas import DataFrame

        rows = [(name, e.runs, e.seconds) for name, e in self._findings.finished.items()]
        return DataFrame(rows, columns=["method", "runs", "seconds_per_run"]).set_index("method")

    def figures(self) -> "dict[str, Figure]":
        """Pictures named "totals", "density" and, if any run reaches it, "threshold"."""
        from dkfem.studies.compare.pictures import figures

        return {name: figure for name, _, figure in figures(self._findings)}

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write comparison.html, with the figures, comparison.json and comparison.csv."""
        with closing(Output(folder, self._findings.model.inputs)) as output:
            files.claim(output, overwrite)
            files.write(self._findings, output)
