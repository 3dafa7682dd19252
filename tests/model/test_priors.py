"""Each prior against SciPy's distribution of that name."""

import numpy as np
import pytest
from scipy import stats

from dkfem import DkfemError
from dkfem.model.priors import read_prior
from dkfem.studies.unknowns import Unknowns


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("uniform(-1, 3)", stats.uniform(-1, 4)),
        ("loguniform(0.1, 20)", stats.loguniform(0.1, 20)),
        ("normal(-2, 0.5)", stats.norm(-2, 0.5)),
        ("lognormal(3, 0.7)", stats.lognorm(0.7, scale=3)),
        ("beta(2, 5)", stats.beta(2, 5)),
    ],
)
def test_a_prior_has_the_quantiles_of_its_law(text, law):
    prior, quantiles = read_prior("prior", text), np.array([[0.02], [0.3], [0.5], [0.95]])
    unknowns = Unknowns({"a": prior})
    found = unknowns.values(unknowns.from_quantiles(quantiles))
    np.testing.assert_allclose(found, law.ppf(quantiles))
    assert prior.median == pytest.approx(law.median())
    assert prior.support == pytest.approx(law.support()) and str(prior) == text


@pytest.mark.parametrize(
    "text", ["lognormal(0, 1)", "lognormal(1, 0)", "beta(0, 1)", "beta(1, -1)"]
)
def test_impossible_arguments_are_refused(text):
    with pytest.raises(DkfemError, match=r"with .*> 0"):
        read_prior("prior", text)
