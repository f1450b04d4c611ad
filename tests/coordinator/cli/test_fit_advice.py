"""What `peerfit fit` says before anything runs."""

import pytest

from peerfit.errors import InputError
from peerfit_coordinator.cli import fit


def refusal(folder, values, *flags):
    rows = "".join(f"{row},{value}\n" for row, value in enumerate(values * 3))
    (folder / "rows.csv").write_text(f"x,y\n{rows}")
    with pytest.raises(InputError) as caught:
        fit.command.main([str(folder / "rows.csv"), *flags], standalone_mode=False)
    return str(caught.value)


@pytest.fixture(autouse=True)
def _leave_logging_alone(monkeypatch):
    monkeypatch.setattr("peerfit_coordinator.local.fit.start_logging", lambda _: None)


@pytest.mark.parametrize(
    ("values", "flags", "loss"),
    [
        ([0, 1], [], "logistic"),
        (["yes", "no", ""], [], "logistic"),
        ([1, 2, -9], ["--missing", "-9"], "logistic"),
        (["a", "b", "c"], [], "softmax"),
        ([1, 2, 3], ["--categorical", "y"], "softmax"),
        ([0, 1, 7], [], "poisson"),
        ([0, 1], ["--exposure", "x"], "poisson"),
        ([0.5, 1, 7], ["--exposure", "x"], "gamma"),
        ([0.5, 0, 7], ["--exposure", "x"], "poisson"),
        ([0.5, 1, 7], ["--event", "x"], "cox"),
        ([0, 1, 7], ["--trials", "x"], "logistic"),
        ([0.5, 1, 7], [], "squared"),
        ([-1, 0, 1], [], "squared"),
        ([0.5, 1, 7, "unknown"], [], "squared"),
        ([250_000, 180_000, 99_000], [], "squared"),
    ],
)
def test_with_no_loss_the_one_that_suits_the_target_is_named(tmp_path, values, flags, loss):
    assert f"so --loss {loss} suits it" in refusal(tmp_path, values, "--target", "y", *flags)


def test_with_no_target_both_flags_are_asked_for(tmp_path):
    message = refusal(tmp_path, [0, 1])
    assert "--loss" in message
    assert "--target" in message


def test_a_formula_names_the_target_too(tmp_path):
    assert "so --loss logistic suits it" in refusal(tmp_path, [0, 1], "--formula", "y ~ x")


@pytest.mark.parametrize("seconds", ["soon", "-1", "inf", "nan"])
def test_a_bad_linger_is_refused_before_the_run(tmp_path, monkeypatch, seconds):
    monkeypatch.setenv("PEERFIT_LINGER", seconds)
    assert "PEERFIT_LINGER" in refusal(tmp_path, [0, 1], "--target", "y", "--loss", "squared", "--dashboard", "0")
