"""A fit with a formula and auxiliary columns, from the sites' rows to its predictions, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families

import peerfit

RANDOM = np.random.default_rng(1)
ROWS = pd.DataFrame(
    {
        "arm": np.sort(RANDOM.choice(list("abc"), 90)),  # so that no site has every level
        "x": RANDOM.uniform(1, 3, 90),
        "w": RANDOM.integers(1, 4, 90),
        "o": RANDOM.normal(size=90) / 4,
        "n": RANDOM.integers(5, 9, 90),
        "y": RANDOM.integers(1, 6, 90),
    }
)


@pytest.mark.parametrize(
    ("settings", "reference"),
    [
        ({"loss": "squared", "formula": "np.log(y) ~ arm*x - 1", "weights": "w"}, {"var_weights": ROWS["w"]}),
        (
            {"loss": "poisson", "formula": "y ~ arm + I(x**2)", "offset": "o", "exposure": "n"},
            {"family": families.Poisson(), "offset": ROWS["o"], "exposure": ROWS["n"]},
        ),
        (
            {"loss": "logistic", "formula": "y ~ x:arm", "trials": "n", "l2": 0},
            {"family": families.Binomial(), "formula": "y + I(n - y) ~ x:arm"},
        ),
    ],
)
def test_a_saved_model_predicts_statsmodels_fitted_values(settings, reference, tmp_path):
    with pytest.warns(UserWarning, match="agent 1 has no rows"):
        result = peerfit.fit([ROWS[:40], ROWS[:0], ROWS[40:]], tol=1e-9, **settings)
    result.save(tmp_path / "model.json")
    expected = smf.glm(**{"formula": settings["formula"], "data": ROWS} | reference).fit(tol=1e-12)
    np.testing.assert_allclose(sorted(result.coef.values()), sorted(expected.params), rtol=1e-6)
    np.testing.assert_allclose(peerfit.load_model(tmp_path).predict(ROWS), expected.fittedvalues, rtol=1e-6)
