"""How a run ended, on either runtime, and the summary that is made of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from peerfit.comm.serialization import Plain
from peerfit.errors import AgentError, DivergedError, InputError, PeerfitError
from peerfit.models.document import coefficients
from peerfit.models.glm.scores import pool
from peerfit.runtime.solver import Outcome

NOT_CONVERGED = DivergedError.exit_status
COUNTERS = ("iterations", "exchanges", "messages", "bytes")


@dataclass
class RunResult:
    status: str
    exit_status: int
    error: str | None = None
    model: Plain | None = None
    scores: Mapping[str, dict[str, float]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    agents: int = 0
    missing: Sequence[str] = ()
    counters: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def finished(cls, outcomes: Mapping[str, Outcome]) -> "RunResult":
        """From the agents' outcomes, by name. They differ only in their scores."""
        first = next(iter(outcomes.values()))
        error = {
            "converged": None,
            "max-iterations": f"Not converged after {first.iterations:,} iterations. Raise --max-iterations or --tol.",
            "diverged": "The run diverged, so there is no model.",
        }[first.status]
        return cls(
            first.status,
            NOT_CONVERGED if error else 0,
            error,
            model=None if first.status == "diverged" else first.model,
            scores={name: outcome.score for name, outcome in outcomes.items()},
            notices=list(first.notices),
        )

    @classmethod
    def failed(cls, message: str, exit_status: int) -> "RunResult":
        return cls("diverged" if exit_status == NOT_CONVERGED else "failed", exit_status, message)

    @classmethod
    def from_error(cls, error: PeerfitError) -> "RunResult":
        return cls.failed(str(error), error.exit_status)

    @classmethod
    def interrupted(cls, advice: str) -> "RunResult":
        return cls("interrupted", NOT_CONVERGED, f"Interrupted. {advice}".strip())

    @property
    def resumable(self) -> bool:
        return self.status == "interrupted" or self.exit_status == AgentError.exit_status

    @property
    def is_bad_input(self) -> bool:
        return self.exit_status == InputError.exit_status

    def summary(self, method: str, seconds: float) -> dict[str, Any]:
        return {
            "status": self.status,
            "method": method,
            "agents": self.agents,
            "rows": None if self.model is None else self.model["rows"],
            **{name: self.counters.get(name, 0) for name in COUNTERS},
            "seconds": round(seconds, 3),
            "coef": None if self.model is None else coefficients(self.model),
            "score": pool(list(self.scores.values())),
            "agent_scores": {name: pool([score]) for name, score in self.scores.items()},
            "missing": list(self.missing),
            "notices": self.notices,
            "error": self.error,
        }
