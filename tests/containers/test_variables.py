"""From variables to a job and its shards, and from flags in advice back to variables. No container is needed."""

import re

import pytest

from deploy.compose.request import read_request
from deploy.compose.variables import OPTIONS, flags_from, in_variables, variable
from peerfit.errors import InputError
from tests.containers.image import ROOT, build_argument

COMPOSE = (ROOT / "compose.yaml").read_text()


def test_every_setting_of_a_job_is_a_variable():
    """Compose cannot pass variables on by their prefix. One that it does not list would be ignored without a word."""
    listed = re.findall(r"^ +(PEERFIT_\w+):", COMPOSE, re.MULTILINE)
    assert not set(map(variable, OPTIONS)) - set(listed), "Add these to the coordinator's environment in compose.yaml."


def test_compose_and_the_dockerfile_default_to_the_same_official_base():
    assert re.fullmatch(r"python:[\d.]+-slim", build_argument("BASE"))
    assert f"${{PEERFIT_BASE:-{build_argument('BASE')}}}" in COMPOSE


def test_variables_become_flags():
    given = {"FORMULA": "y ~ a + b", "NO_INTERCEPT": "Yes", "NONNEGATIVE": "0", "L1": "", "FLAGS": "--drop 'a b'"}
    flags = flags_from({f"PEERFIT_{name}": value for name, value in given.items()})
    assert flags == ["--formula=y ~ a + b", "--no-intercept", "--drop", "a b"]


@pytest.mark.parametrize(
    ("advice", "reworded"),
    [
        (
            "with --drop name,ticket, or use --categorical if so",
            "with PEERFIT_DROP=name,ticket, or use PEERFIT_CATEGORICAL if so",
        ),
        ("with --drop 'a b,c'.", "with PEERFIT_DROP='a b,c'."),
        ("Rename it, or --drop it.", "Rename it, or PEERFIT_DROP it."),
        ("Raise --max-iterations or --tol.", "Raise PEERFIT_MAX_ITERATIONS or PEERFIT_TOL."),
        ("such as --l2 0.001.", "such as PEERFIT_L2=0.001."),
        ("--formula predicts one column", "PEERFIT_FORMULA predicts one column"),
        ("--drop name and --target y", "PEERFIT_DROP=name and PEERFIT_TARGET=y"),
        ("--l2 shrinks it", "PEERFIT_L2 shrinks it"),
        ("--loss poisson needs counts", "PEERFIT_LOSS=poisson needs counts"),
        ("use --on-lost wait|continue.", "use PEERFIT_ON_LOST=wait|continue."),
        ("with --resume --drop age", "with PEERFIT_RESUME=1 PEERFIT_DROP=age"),
        ("column '--drop' and a--drop and --unknown x", "column '--drop' and a--drop and --unknown x"),
    ],
)
def test_advice_names_variables(advice, reworded):
    assert in_variables(advice) == reworded


def request(folder, content, **settings):
    (folder / "secrets").mkdir()
    (folder / "secrets" / "data").write_text(content)
    settings = {"data": "../sites/rows.csv", "agents": 20, "loss": "squared", "target": "y"} | settings
    environment = {f"PEERFIT_{name.upper()}": str(value) for name, value in settings.items()}
    return read_request(environment, folder / "secrets", folder)


STATES = "state,y\n" + "".join(f"state {row % 50},{row % 7}\n" for row in range(400))


def test_levels_that_repeat_only_across_shards_are_accepted(tmp_path):
    assert len(request(tmp_path, STATES).shards) == 20


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": "yy"}, r"rows\.csv.*'y'"),
        ({"loss": ""}, "PEERFIT_LOSS=poisson suits"),
        ({"split": "by:state"}, "PEERFIT_AGENTS=50"),
        ({"tol": "small"}, "PEERFIT_TOL: 'small'"),
        ({"nonnegative": "ja"}, "PEERFIT_NONNEGATIVE must be 1 or 0"),
        ({"graph": "rong"}, "'rong'"),
        ({"flags": "--dorp x"}, "--dorp"),
        ({"flags": "--drop 'x"}, "PEERFIT_FLAGS"),
        ({"graph_file": "absent.txt"}, "cannot read absent.txt"),
    ],
)
def test_mistakes_are_refused_before_any_agent_starts(tmp_path, settings, message):
    with pytest.raises(InputError) as refusal:
        request(tmp_path, STATES, **settings)
    assert re.search(message, in_variables(str(refusal.value)))
