"""Compose cannot pass variables on by their prefix, so it lists them. The lists must follow the commands' flags."""

import re
from dataclasses import fields

from peerfit.config.job import Job
from peerfit_coordinator.cli import split
from tests.containers.image import ROOT, build_argument

SETTINGS = {declared.name for declared in fields(Job)}


def test_every_setting_of_a_job_is_a_variable():
    variables = re.findall(r"^ +PEERFIT_(\w+):", (ROOT / "compose.yaml").read_text(), re.MULTILINE)
    assert set(map(str.lower, variables)) == SETTINGS | {"data", "graph_file", "dashboard", "log_format"}


def test_the_split_gets_every_setting_that_it_takes():
    script = (ROOT / "deploy" / "compose" / "coordinator.sh").read_text()
    passed = re.search(r'^SPLIT_SETTINGS="(.*)"', script, re.MULTILINE)[1].split()
    assert set(passed) == SETTINGS & {parameter.name for parameter in split.command.params}


def test_compose_and_the_dockerfile_default_to_the_same_official_base():
    assert re.fullmatch(r"python:[\d.]+-slim", build_argument("BASE"))
    assert f"${{PEERFIT_BASE:-{build_argument('BASE')}}}" in (ROOT / "compose.yaml").read_text()
