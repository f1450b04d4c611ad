"""What the last release wrote opens whole."""

import csv
import io
import signal

import numpy as np
import pytest

from tests.harness import least_squares, write_rows

pytestmark = pytest.mark.release


def write_clinic(path):
    """Rows with levels of which one looks like a number, a gap, and a target for each kind of model."""
    chance = np.random.default_rng(0)
    lines = ["age,ward,cost,visits,sick,grade"]
    for row in range(120):
        age, ward = chance.normal(), ("north", "süd", "2.50")[row % 3]
        cost, visits = age + row % 3 + chance.normal(), chance.poisson(np.exp(age / 2))
        sick, grade = "yes" if cost > chance.normal(1, 2) else "no", "abc"[chance.integers(3)]
        lines.append(f"{'' if row == 5 else age},{ward},{cost},{visits},{sick},{grade}")
    path.write_text("\n".join(lines) + "\n")


def cells(text):
    def parsed(cell):
        try:
            return f"{float(cell):.9g}"
        except ValueError:
            return cell

    return [parsed(cell) for row in csv.reader(io.StringIO(text)) for cell in row]


@pytest.mark.parametrize(
    ("loss", "target"), [("squared", "cost"), ("poisson", "visits"), ("logistic", "sick"), ("softmax", "grade")]
)
def test_a_model_predicts_as_it_did(old, new, shell, loss, target):
    write_clinic(shell.folder / "clinic.csv")
    flags = (
        "--loss",
        loss,
        "--target",
        target,
        "--categorical",
        "ward",
        "--agents",
        2,
        "--runtime",
        "sim",
        "--out",
        "out",
    )
    old.peerfit("fit", "clinic.csv", *flags).wait()
    before, now = (version.peerfit("predict", "out/model.json", "clinic.csv") for version in (old, new))
    assert before.wait().stdout.count("\n") == 121
    assert cells(now.wait().stdout) == cells(before.stdout)


def test_shards_and_a_job_file_give_the_model_that_they_did(old, new, shell):
    write_clinic(shell.folder / "clinic.csv")
    (shell.folder / "job.toml").write_text(
        'version = 1\nloss = "poisson"\ntarget = "visits"\ndrop = ["cost", "grade"]\nagents = 2\ngraph = "line"\n'
        'categorical = "ward"\n'
        'method = "adolf-fast"\nmax-iterations = 500\non_lost = "wait"\nl2 = 0.1\njson = true\nlisten = "127.0.0.1:0"\n'
    )
    old.peerfit("split", "clinic.csv", "--agents", 2, "--out", "shards").wait()

    def fit(version, name):
        coordinator = version.peerfit("coordinate", "job.toml", "--state", name)
        for agent in range(2):
            version.agent(*coordinator.join_flags(), "--data", f"shards/{agent}.shard", "--state", f"{name}{agent}")
        return coordinator.summary()

    before, now = fit(old, "old"), fit(new, "new")
    assert now["rows"] == before["rows"] == 119
    assert now["coef"] == pytest.approx(before["coef"], rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "delay_ms", "iteration"),
    [(("--method", "adolf-local"), 20, 10), (("--precondition", "none"), 100, 1)],
    ids=["gossip", "default"],
)
def test_an_interrupted_run_resumes_to_the_right_model(old, new, shell, flags, delay_ms, iteration):
    rows = write_rows(shell.folder / "rows.csv", 90)
    (shell.folder / "slow.toml").write_text(f'fault = [{{kind = "latency", delay_ms = {delay_ms}}}]')
    fit = ("fit", "rows.csv", "--loss", "squared", "--target", "y", "--agents", 3, "--graph", "line", *flags)
    run = old.peerfit(*fit, "--out", "out", "--json", "--dashboard", 0, "--faults", "slow.toml")
    run.reaches(iteration)
    assert run.send(signal.SIGINT).summary(3)["status"] == "interrupted"
    assert {path.parent.name for path in shell.folder.glob("out/agents/*/checkpoint-*")} == {"0", "1", "2"}

    summary = new.peerfit(*fit, "--out", "out", "--json", "--resume").summary()
    assert list(summary["coef"].values()) == pytest.approx(least_squares(rows), rel=1e-5)
