"""What `converged` and `diverged` mean, for every method."""

# A slow mode may hide under the fast ones that are seen, so one this many times slower than a step is always assumed.
HIDDEN_CONDITION = 1e4
BLOW_UP = 1e30  # times the problem's reach: the length of x⁰, or of a first move
_ZERO = 1e-10  # times the reach: an x this small is an optimum at 0, to which no distance is relative


def relative(distance: float, size: float, reach: float) -> float:
    """`distance` as a fraction of ‖x‖, or of a sliver of the problem's `reach` if x is as good as 0."""
    scale = max(size, _ZERO * reach)
    return min(BLOW_UP, distance / scale) if scale else float(distance > 0)
