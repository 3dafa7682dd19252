"""One class for each kind of observation. `base.Kind` says what a new one must provide."""

from dkfem.studies.fit.kinds.base import Kind, Noise, Tilted
from dkfem.studies.fit.kinds.counts import Counts
from dkfem.studies.fit.kinds.dates import DatedSites
from dkfem.studies.fit.kinds.shares import SharesOfType

KINDS: dict[str, type[Kind]] = {"arrival": DatedSites, "total": Counts, "share": SharesOfType}

__all__ = ["KINDS", "Counts", "DatedSites", "Kind", "Noise", "Tilted"]
