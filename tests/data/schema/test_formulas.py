"""Formulas and auxiliary columns, against patsy's model matrices."""

import re

import numpy as np
import pandas as pd
import patsy
import pytest

import peerfit
from peerfit.config.data_options import DataOptions
from peerfit.config.job import Job
from peerfit.data import design as designs
from peerfit.data.design import design
from peerfit.data.memory import as_table
from peerfit.data.schema import schema as schemas
from peerfit.errors import InputError
from peerfit.runtime.jobs import make_job
from tests.data.pipeline import agree

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "a": np.sort(RANDOM.choice(list("pqr"), 60)),  # so that no site has every level
        "b": RANDOM.choice(list("uv"), 60),
        "c": RANDOM.choice(list("klm"), 60),
        "n": RANDOM.choice([1, 2, 10], 60),
        "x": RANDOM.uniform(1, 2, 60),
        "z": RANDOM.normal(size=60),
        "y": RANDOM.uniform(1, 2, 60),
        "note": [f"person {index}" for index in range(60)],
    }
)


def table(columns):
    return as_table(columns, None, DataOptions())


def in_our_spelling(name):
    name = re.sub(r"C\((\w+)(, Treatment\(.*?\))?\)", r"\1", name)
    return re.sub(r"\[(?:T\.)?(.*?)\]", r"=\1", name)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x*a + C(n) + np.log(x) + I(z**2)",
        "y ~ a*b*c",
        "y ~ a + b - 1",
        "y ~ 0 + x + a*b",
        "y ~ a:b",
        "y ~ a:b - 1",
        "y ~ a:b:c + b",
        "y ~ x:a",
        "y ~ x + x:a + z:b:a",
        "y ~ a/x + b/c",
        "y ~ (a + b + x)**2 - a:b",
        "y ~ 0 + a*x - x:a - 1",
        "y ~ C(a, Treatment('q'))*x + C(n, Treatment(reference=10))",
        "np.log(y) ~ I(-x/(z + 9) - 1) + np.sqrt(x):z",
    ],
)
def test_the_features_of_all_sites_are_patsys(formula):
    sites = [table(FRAME[:25]), table(FRAME[25:])]
    schema = agree(sites, formula=formula)
    target, matrix = patsy.dmatrices(formula, FRAME, return_type="dataframe")
    expected = matrix.drop(columns="Intercept", errors="ignore").rename(columns=in_our_spelling)
    assert schemas.has_intercept(schema) == ("Intercept" in matrix)
    assert sorted(schemas.feature_names(schema)) == sorted(expected)
    found = [design(site, schema) for site in sites]
    np.testing.assert_allclose(np.vstack([one.features for one in found]), expected[schemas.feature_names(schema)])
    np.testing.assert_allclose(np.concatenate([one.target for one in found]), target.iloc[:, 0])
    assert make_job({"formula": schema["formula"]}).formula == schema["formula"]


def test_a_proportion_is_not_taken_for_classes():
    with pytest.raises(InputError, match=r"For a proportion.*--trials"):
        agree([table(FRAME.assign(y=FRAME.y - 1))], True, formula="y ~ x")


def test_a_sparse_design_has_the_same_values(monkeypatch):
    schema = agree([table(FRAME)], formula="y ~ a*x + b:c + z")
    dense = design(table(FRAME), schema).features
    monkeypatch.setattr(designs, "_stays_sparse", lambda entries, shape: True)
    np.testing.assert_array_equal(design(table(FRAME), schema).features.toarray(), dense)


def test_names_may_be_anything_and_rs_spellings_work():
    odd = table(
        {"Body mass": [1, 2, 3], "Sepal.Length": [2, 4, 8], "class": list("sts"), "a+b": [0, 1, 1], "y": [1] * 3}
    )
    formula = "Y ~ I(1 + `body mass`^2) + log2(Sepal.Length) + relevel(class, ref='t'):`a+b` + `a+b` + I(`a+b` > 0)"
    schema = agree([odd], formula=formula)
    assert dict(zip(schemas.feature_names(schema), design(odd, schema).features.T.tolist(), strict=True)) == {
        "I(1 + body mass ** 2)": [2, 5, 10],
        "log2(Sepal.Length)": [1, 2, 3],
        "a+b": [0, 1, 1],
        "I(a+b > 0)": [0, 1, 1],
        "class=s:a+b": [0, 0, 1],
    }


def test_without_an_intercept_the_first_factor_keeps_every_level_except_for_event_times():
    rows = table(FRAME[["x", "a", "b", "y"]].assign(died=1))
    schema = agree([rows], target="y", drop="died", no_intercept=True)
    assert schemas.feature_names(schema) == ["x", "a=p", "a=q", "a=r", "b=v"]
    assert schemas.reference_levels(schema) == {"b": "u"}
    schema = agree([rows], target="y", event="died")
    assert (schemas.feature_names(schema), schemas.has_intercept(schema)) == (["x", "a=q", "a=r", "b=v"], False)


AUXILIARY = {"x": [1, 2, 3], "y": [0, 1, 2], "w": [2, None, 0], "o": [1, 1, -1], "t": [4, 5, 2], "e": [1, 0, 0]}
ROLES = {"target": "y", "weights": "W", "offset": "o", "exposure": "t", "trials": "t", "event": "e"}


def test_auxiliary_columns_are_not_features_and_follow_the_kept_rows():
    schema = agree([table(AUXILIARY)], True, **ROLES)
    assert (schemas.feature_names(schema), schema["classes"], schema["rows"]) == (["x"], None, 2)
    found = design(table(AUXILIARY), schema)
    assert np.array([found.target, found.weights, found.trials, found.event]).tolist() == [
        [0, 2],
        [2, 0],
        [4, 2],
        [1, 0],
    ]
    np.testing.assert_allclose(found.offset, [1 + np.log(4), np.log(2) - 1])
    assert design(table({"x": [1], "o": [3], "t": [1]}), schema, predicting=True).offset.tolist() == [3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": [1, -1, -2]}, "row 2, column 'w': a weight cannot be negative.*1 more row"),
        ({"w": ["1", "2", "heavy"]}, "row 3, column 'w': 'heavy' is not a number"),
        ({"w": [None] * 3}, "needs column 'W', but it has no values"),
        ({"t": [4, 5, 0]}, "row 3, column 't': an exposure must be above 0"),
        ({"t": [4, 5, 2.5]}, "whole number"),
        ({"y": [5, 1, 2]}, "row 1, 'y': the successes must lie between 0 and 't'"),
        ({"y": [0.25, 1, 2]}, "row 1, 'y': the successes must be a whole number. If it is a proportion"),
        ({"e": [1, 1, 2]}, "row 3, column 'e': --event takes 1.*--recode"),
        ({"e": ["dead", "alive", "dead"]}, "row 1, column 'e': --event takes 1.*--recode"),
    ],
)
def test_a_bad_auxiliary_value_is_refused_before_the_run(change, message):
    with pytest.raises(InputError, match=message):
        agree([table(AUXILIARY | change)], True, **ROLES)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": "y ~ notes"}, "--formula names 'notes'.*Did you mean 'note'"),
        ({"formula": "y ~ C(q)"}, "--formula names 'q'"),
        ({"formula": "y ~ log(z)"}, r"row \d+, log\(z\): the value is not a finite number"),
        ({"formula": "y ~ I(log(z) > 0)"}, "not a finite number"),
        ({"formula": "log(z) ~ x"}, "not a finite number"),
        ({"formula": "y ~ log(a)"}, "needs numbers"),
        ({"formula": "y ~ C(a, ref='w')"}, "no such level. Its levels are 'p', 'q', 'r'"),
        ({"formula": "y ~ C(a, Sum)"}, r"Write C\(column\)"),
        ({"formula": "y ~ C(n) + n:x"}, "in two ways"),
        ({"formula": "y ~ x + offset(z)"}, "Use --offset"),
        ({"formula": "y ~ x + y"}, "which is the target"),
        ({"formula": "y ~ x", "drop": "x"}, "also in --drop"),
        ({"formula": "y ~ x", "target": "z"}, "Leave --target out"),
        ({"formula": "y + z ~ x"}, "left side"),
        ({"formula": "y ~ ."}, "cannot use '.'"),
        ({"formula": "y ~ x + (1 | a)"}, "cannot be read"),
        ({"formula": "y ~ (x"}, "cannot be read"),
        ({"formula": "y ~ x z"}, "between `x` and `z`"),
        ({"formula": "y ~ x %in% q"}, "--formula names 'q'"),
        ({"formula": "y ~ 2:x"}, "not a column"),
        ({"formula": "y ~ x^2"}, r"write I\(x\*\*2\)"),
        ({"formula": "y ~ a + a:log(x)**3"}, r"write I\(log\(x\)\*\*3\)"),
        ({"formula": "y**2 ~ x"}, r"write I\(y\*\*2\)"),
        ({"formula": "y ~ x + note - notes"}, "removes notes, which is not among.*Did you mean 'note'"),
        ({"formula": "y ~ -z + x + z"}, "removes z"),
        ({"formula": "y ~ x + (-z)"}, "removes z"),
        ({"formula": "y ~ a*b - a:c"}, "removes a:c"),
        ({"formula": "y ~ x + strata(a)"}, "Use --split by:a instead"),
        ({"formula": "y ~ I(a == 'p')"}, r"Write C\(a, ref="),
        ({"loss": "logistic", "formula": "I(y > 1.5) ~ x"}, "must be a plain column"),
        ({"loss": "squared", "exposure": "x"}, r"log link: \w+, \w+, \w+ or cox"),
        ({"loss": "poisson", "trials": "n"}, "needs --loss logistic"),
        ({"loss": "softmax", "offset": "x"}, "shift every class"),
        ({"loss": "squared", "event": "n"}, "needs --loss cox"),
    ],
)
def test_a_bad_model_gets_its_cause(settings, message):
    with pytest.raises(InputError, match=message):
        agree([table(FRAME)], **settings)


@pytest.mark.parametrize(
    "term",
    [
        "open('f')",
        "I(x).real",
        "I(x[0])",
        "I(lambda: 1)",
        "np.load(x)",
        "log(x, out=z)",
        "I('a')",
        "x*z",
        "I(-" * 99 + "x" + ")" * 99,
    ],
    ids=range(9),
)
def test_an_agent_reads_only_the_listed_functions(term):
    with pytest.raises(InputError, match="--formula"):
        Job.from_mapping({"formula": f"y ~ {term}"})


def test_a_frames_boolean_can_be_the_reference_level():
    rows = {"flag": [True, False, True, False], "y": [1.0, 3.0, 1.0, 3.0]}
    result = peerfit.fit(rows, loss="squared", formula="y ~ C(flag, ref=True)", agents=1)
    assert result.coef == pytest.approx({"(intercept)": 1, "flag=0": 2})
