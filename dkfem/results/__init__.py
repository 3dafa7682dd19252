"""What a simulation leaves behind: its statistics, its file, its exports and its pictures."""

from dkfem.results.layout import Layout
from dkfem.results.recorder import Recorder
from dkfem.results.result import Result
from dkfem.results.statistics import Statistics

__all__ = ["Layout", "Recorder", "Result", "Statistics"]
