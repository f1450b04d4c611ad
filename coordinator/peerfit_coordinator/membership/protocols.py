"""Agents of protocol 1, which is release 0.1.0: which jobs they can run, and with whom."""

import json
from collections.abc import Sequence

from peerfit.config.job import Job
from peerfit.config.settings import flag
from peerfit_coordinator.membership.agent_handle import AgentHandle
from peerfit_coordinator.membership.topology import in_natural_order
from peerfit_protos import OLDEST_PROTOCOL

OUTDATED_FLEET = (
    "These agents run an older release of peerfit, so nothing was masked and the model had no final check. "
    "Upgrade them."
)

# That release's settings and their defaults. The order matters: an agent's checkpoints are tied to its job's text.
_DEFAULTS: dict[str, object] = {
    "target": None,
    "drop": [],
    "categorical": [],
    "missing": [],
    "header": "auto",
    "delimiter": "auto",
    "decimal": "auto",
    "encoding": None,
    "sheet": None,
    "loss": None,
    "l2": None,
    "l1": 0.0,
    "nonnegative": False,
    "delta": 1.0,
    "method": "auto",
    "constants": {},
    "precondition": "auto",
    "tol": 1e-6,
    "max_iterations": 100_000,
    "agents": 20,
    "split": "iid",
    "graph": "regular:3",
    "seed": 0,
    "lost_after": 60.0,
    "on_lost": "fail",
}
_CHOICES = {
    "loss": (None, "squared", "logistic", "poisson", "softmax", "huber"),
    "method": ("auto", "adolf", "adolf-local", "adolf-edge", "adolf-fast", "extra", "datos", "datos-local"),
    "precondition": ("auto", "none", "diagonal", "full"),
}


def is_outdated(agent: AgentHandle) -> bool:
    return agent.protocol == OLDEST_PROTOCOL


def obstacle(job: Job, fleet: Sequence[AgentHandle]) -> str | None:
    """Why these agents cannot run the job together, naming those to upgrade, or None if they can."""
    outdated = in_natural_order(agent.name for agent in fleet if is_outdated(agent))
    if not outdated:
        return None
    upgrade = f"Upgrade peerfit on agent{'s' * (len(outdated) > 1)} {', '.join(outdated)}"
    if lacking := _lacking(job):
        return f"{upgrade}: the older release has no {', '.join(lacking)}."
    if len(outdated) < len(fleet):
        return f"{upgrade}: the older release cannot work with the newer one."
    return None


def job_for_protocol_1(job: Job) -> str:
    """The job as that release's coordinator would have sent it."""
    settings = _in_old_names(job)
    return json.dumps({key: settings[key] for key, default in _DEFAULTS.items() if settings[key] != default})


def _lacking(job: Job) -> list[str]:
    settings, defaults = _in_old_names(job), type(job)().to_mapping()
    flags = [flag(key) for key, value in settings.items() if key not in _DEFAULTS and value != defaults[key]]
    return flags + [f"{flag(key)} {settings[key]}" for key, known in _CHOICES.items() if settings[key] not in known]


def _in_old_names(job: Job) -> dict[str, object]:
    return job.to_mapping() | {"method": "adolf-fast" if job.method == "tree-newton" else job.method}
