"""A researcher's own method: how it is found, what is refused, and that the conformance checks can fail."""

import sys
from typing import NamedTuple

import numpy as np
import pytest

import peerfit
from examples.gradient_tracking import GradientTracking
from peerfit import InputError
from peerfit.api import conformance
from peerfit.optim.methods.extra import Extra
from peerfit.optim.methods.registry import find_method, method_key
from peerfit.runtime.jobs import make_job
from tests.optim.problems import Ridge

RIDGE = Ridge.draw()
KEY = "examples.gradient_tracking:GradientTracking"


def test_checking_a_job_runs_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "marks_a_file.py").write_text("open('imported', 'w').close()\n")
    make_job({"method": "marks_a_file:Method", "l1": 0.1, "constants": {"any": 1}})
    assert not (tmp_path / "imported").exists()
    with pytest.raises(InputError, match="marks_a_file does not have"):
        find_method("marks_a_file:Method")
    assert (tmp_path / "imported").exists()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("tracking.py:Method", "as module:Class"),
        ("a/b:Method", "as module:Class"),
        ("examples.gradient_tracking:", "as module:Class"),
        ("no_such_module:Method", r"cannot be imported \(ModuleNotFoundError"),
        ("examples.gradient_tracking:np", "must be a subclass of peerfit.GossipMethod"),
        ("peerfit:GossipMethod", "must define start and step"),
    ],
)
def test_a_wrong_name_is_explained(key, message):
    with pytest.raises(InputError, match=message):
        find_method(key)


def test_an_incomplete_class_is_explained():
    class Silent(GradientTracking):
        def step(self, state, k):
            return state

    class Bare(GradientTracking):
        class State(NamedTuple):
            x: np.ndarray

    with pytest.raises(InputError, match="Silent must exchange"):
        method_key(Silent)
    with pytest.raises(InputError, match="fields x, gradient and alpha"):
        method_key(Bare)


class StartsWithATuple(GradientTracking):
    def start(self, at, probe):
        return tuple(super().start(at, probe))


class ForgetsToReturn(GradientTracking):
    def step(self, state, k):
        yield from super().step(state, k)


class ForgetsFrom(GradientTracking):
    def step(self, state, k):
        state = yield from super().step(state, k)
        return state._replace(x=(yield self.mix(state.x)))


class SkipsAnExchange(GradientTracking):
    def step(self, state, k):
        return state if k == 2 else (yield from super().step(state, k))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (StartsWithATuple, "start of StartsWithATuple must return a self.State, not tuple"),
        (ForgetsToReturn, "step of ForgetsToReturn must return a self.State, not NoneType"),
        (ForgetsFrom, "with `yield from`"),
        (SkipsAnExchange, "in iteration 2 it did not"),
    ],
)
def test_a_slip_in_a_method_is_explained(method, message):
    with pytest.raises(InputError, match=message):
        peerfit.minimize(RIDGE.gradients, RIDGE.zero, method=method)


def test_a_class_need_not_be_importable_and_may_be_redefined():
    def with_step(step):
        return type("InANotebook", (GradientTracking,), {"__module__": "__main__", "defaults": {"step": step}})

    def path(method, **options):
        return peerfit.minimize(RIDGE.gradients, RIDGE.zero, method=method, max_iterations=3, **options).x.tolist()

    assert path(with_step(0.1)) == path(KEY, constants={"step": 0.1}) != path(with_step(0.25)) == path(KEY)
    assert method_key(Extra) == "extra"
    with pytest.raises(InputError, match=r"no constant 'stpe'.*Did you mean 'step'"):
        path(KEY, constants={"stpe": 0.1})


def test_a_penalty_is_never_ignored(monkeypatch):
    monkeypatch.setattr("peerfit.optim.methods.registry._passed", {})
    with pytest.raises(InputError, match="set takes_prox = True"):
        peerfit.minimize(RIDGE.gradients, RIDGE.zero, method=KEY, l1=0.1)


def test_exchange_stacks_the_neighbours_arrays():
    seen = {}

    class Listening(GradientTracking):
        def step(self, state, k):
            seen[self.neighbourhood.index] = yield from self.exchange(np.full((2, 3), self.neighbourhood.index))
            return state

    peerfit.minimize(RIDGE.gradients, RIDGE.zero, "line", Listening, max_iterations=1)
    np.testing.assert_array_equal(seen[1], [np.zeros((2, 3)), np.full((2, 3), 2)])


class Biased(GradientTracking):
    def start(self, at, probe):
        return super().start(at, probe)._replace(y=at.gradient + 1)


class Remembering(GradientTracking):
    steps = 0

    def step(self, state, k):
        self.steps += 1
        return (yield from super().step(state._replace(alpha=0.1 / self.steps), k))


class InPlace(GradientTracking):
    def step(self, state, k):
        new = yield from super().step(state, k)
        state.y[:] = new.y
        return new


class IgnoringThePenalty(GradientTracking):
    takes_prox = True


@pytest.mark.parametrize(
    ("method", "check"),
    [
        (Biased, conformance.all_agents_end_at_the_optimum),
        (Biased, conformance.one_agent_needs_no_network),
        (Remembering, conformance.a_checkpoint_resumes_with_the_same_bits),
        (InPlace, conformance.a_step_leaves_its_state_unchanged),
        (IgnoringThePenalty, conformance.a_penalty_gives_exact_zeros_or_is_refused),
    ],
)
def test_the_checks_catch_a_faulty_method(method, check, monkeypatch):
    monkeypatch.setattr(conformance, "_MOST_ITERATIONS", 300)
    with pytest.raises(AssertionError):
        check(method)
