"""The job files and fault scenarios that users write by hand."""

from pathlib import Path

import pytest

from peerfit.config.job import Job
from peerfit.errors import InputError
from peerfit_coordinator.cli.job_file import read_job_file
from peerfit_coordinator.local.faults.scenario import read_scenario
from peerfit_coordinator.membership.topology import Topology

EXAMPLES = Path(__file__).parents[2] / "examples"
RING = Topology.for_job(Job(graph="ring"), "0123")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_job_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    lines = ['loss = "huber"', 'target = "größe"', 'drop = "a, b"', "max-iterations = 5", 'graph = "g"', 'out = "o"']
    (tmp_path / "g").touch()
    (tmp_path / "job.toml").write_bytes(line_end.join(lines).encode(encoding))
    settings, arguments = read_job_file(tmp_path / "job.toml")
    expected = Job(loss="huber", target="größe", drop=("a", "b"), max_iterations=5, graph=str(tmp_path / "g"))
    assert (Job.from_mapping(settings), arguments) == (expected, {"out": tmp_path / "o"})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('los = "squared"', "Did you mean 'loss'"),
        ("loss = squared", "line 1"),
        ("agents =\N{NO-BREAK SPACE}3", "non-breaking"),
        ('agents = "three"', "whole number"),
        ("agents = true", "whole number"),
        ("tol = nan", "finite"),
        ('objective = "os:system"', "cannot name code"),
        ("version = 2", "version 2"),
        ("dashboard = true", "dashboard"),
    ],
)
def test_a_bad_job_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_job_file(tmp_path / "job.toml")


def test_the_examples_are_valid():
    assert read_job_file(EXAMPLES / "job.toml")[0]["agents"] == 3
    scenarios = [read_scenario(path, RING) for path in (EXAMPLES / "faults").iterdir()]
    assert len(scenarios) >= 3
    assert all(scenario.faults for scenario in scenarios)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ('kind = "kil"', "Did you mean 'kill'"),
        ('kind = "kill", agent = [1]', "Did you mean 'agents'"),
        ('kind = "kill", agents = [4]', "from 0 to 3"),
        ('kind = "kill", links = [[0, 1]]', "takes `agents`"),
        ('kind = "reset", links = [[0, 2]]', "no link between agents 0 and 2"),
        ('kind = "reset", delay_ms = 5', "does not apply"),
        ('kind = "latency"', "needs `delay_ms`"),
        ('kind = "freeze", seconds = -1', "`seconds` must be"),
        ('kind = "freeze", round = 1.5', "whole number"),
    ],
)
def test_a_bad_fault_is_refused_with_its_number_and_cause(tmp_path, fault, cause):
    (tmp_path / "faults.toml").write_text(f'fault = [{{kind = "reset"}}, {{{fault}}}]')
    with pytest.raises(InputError, match=f"fault 2: .*{cause}"):
        read_scenario(tmp_path / "faults.toml", RING)


def test_a_job_with_a_target_and_no_loss_says_so_before_anyone_joins(tmp_path, shell):
    (tmp_path / "job.toml").write_text('target = "y"\nagents = 4')
    coordinator = shell.peerfit("coordinate", "job.toml", "--listen", "127.0.0.1:0").wait(2)
    assert ("no loss" in coordinator.stderr, coordinator.stdout) == (True, "")
