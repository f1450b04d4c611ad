"""Every method, by name. A new one is added to `METHODS`, and nowhere else."""

from typing import Any

from peerfit.config.job import Job
from peerfit.config.settings import did_you_mean
from peerfit.errors import InputError
from peerfit.optim.methods.adolf import Adolf
from peerfit.optim.methods.adolf_edge import AdolfEdge
from peerfit.optim.methods.adolf_local import AdolfLocal
from peerfit.optim.methods.base import Method
from peerfit.optim.methods.datos import Datos, DatosLocal
from peerfit.optim.methods.extra import Extra
from peerfit.optim.methods.tree_newton import TreeNewton

METHODS: dict[str, type[Method[Any]]] = {
    method.name: method for method in (Adolf, AdolfLocal, AdolfEdge, TreeNewton, Extra, Datos, DatosLocal)
}
FORMER_NAMES = {"adolf-fast": TreeNewton.name}


def method_name(job: Job) -> str:
    """The method that runs, as the user named it."""
    return TreeNewton.name if job.method == "auto" else job.method


def find_method(name: str) -> type[Method[Any]]:
    if (method := METHODS.get(FORMER_NAMES.get(name, name))) is None:
        raise InputError(
            f"--method must be one of auto, {', '.join(METHODS)}, not {name!r}.{did_you_mean(name, METHODS)}"
        )
    return method


def check_method(job: Job) -> None:
    """Refuse a method, or constants, that can be known to fail before any agent starts."""
    name = method_name(job)
    method = find_method(name)
    method.constants_type.read(job.constants, name)
    if (job.l1 > 0 or job.nonnegative) and not method.takes_prox:
        able = ", ".join(other.name for other in METHODS.values() if other.takes_prox)
        raise InputError(f"{name} cannot take the proximal step that --l1 and --nonnegative need. These can: {able}.")
