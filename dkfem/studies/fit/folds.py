"""K-fold cross-validation, in which a held-out row shapes nothing that predicts it.

The folds are at random, and in blocks of neighbours (Roberts et al., Ecography 40, 2017). All rows
at one position stay together. Each fold is a whole fit without its rows, with its own waves,
emulator and default priors.

To save time, a fold's wave recycles runs of the full fit, by thinning (Lewis and Shedler, Naval
Research Logistics Quarterly 26, 1979). Where those runs lie more densely than the fold wants, it
keeps a random share of them, and where they are too sparse it adds new ones. So its runs are spread
as if all were new, whatever the held-out rows did to the full fit's.
"""

from collections.abc import Sequence

import numpy as np
from sklearn.cluster import KMeans

from dkfem.studies.fit.emulator import Whitening
from dkfem.studies.fit.observations import Observations, Wave
from dkfem.support.arrays import Floats, Ints

CROSS_VALIDATIONS = ("random", "blocks")


def fold_labels(
    observations: Observations, count: int, blocks: bool, rng: np.random.Generator
) -> Ints:
    """The fold of each datum, or −1: at random, or in k-means `blocks` of near sites or times."""
    tables = observations.tables
    # The tables on the map share their folds, since they may share sites.
    groups = [[each] for each in tables if not each.kind.is_spatial]
    groups += filter(None, [[each for each in tables if each.kind.is_spatial]])
    folds, data = np.full(len(observations), -1), np.arange(len(observations))
    for group in groups:
        members = np.concatenate([data[each.data] for each in group])
        where, known = np.vstack([each.kind.where for each in group]), observations.known[members]
        if blocks and not group[0].kind.is_spatial:
            where = where[:, :1]  # the time, without the region
        places, inverse = np.unique(where[known], axis=0, return_inverse=True)
        if len(places) < 2:
            continue  # nothing would be left to predict from
        labels = rng.permutation(len(places)) % count
        if blocks:
            labels = KMeans(min(count, len(places)), n_init=10, random_state=0).fit_predict(places)
        folds[members[known]] = labels[inverse]
    return folds


class Recycling:
    """The runs of some `waves`, as one fold draws on them."""

    def __init__(self, waves: Sequence[Wave], rng: np.random.Generator) -> None:
        self._supply = [(len(wave["points"]), Whitening(wave["cloud"])) for wave in waves]
        self._demand: list[tuple[int, Whitening]] = []
        keys = "points", "outcomes", "failures"
        self._runs = {key: np.concatenate([wave[key] for wave in waves]) for key in keys}
        points = self._runs["points"]
        self._thresholds = rng.random(len(points)) * self._intensity(self._supply, points)

    @staticmethod
    def _intensity(waves: Sequence[tuple[int, Whitening]], points: Floats) -> Floats:
        """The expected runs of these waves for each unit of volume."""
        return sum((size * cloud.density(points) for size, cloud in waves), np.zeros(len(points)))

    def lacking(self, design: Wave, rng: np.random.Generator) -> Wave:
        """The design with only those points that recycled runs cannot stand for."""
        points = design["points"]
        added = len(points) * Whitening(design["cloud"]).density(points)
        spare = self._intensity(self._supply, points) - self._intensity(self._demand, points)
        return design | {"points": points[rng.random(len(points)) * added >= spare]}

    def completed(self, wave: Wave, size: int) -> Wave:
        """The wave with the runs that it recycles, which bring it to about this `size`."""
        points = self._runs["points"]
        before = self._intensity(self._demand, points)
        self._demand.append((size, Whitening(wave["cloud"])))
        after = self._intensity(self._demand, points)
        chosen = (before <= self._thresholds) & (self._thresholds < after)
        runs = {key: np.concatenate([wave[key], each[chosen]]) for key, each in self._runs.items()}
        return wave | runs
