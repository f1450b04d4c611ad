"""Sums in fixed point are exact, and an overflow is never a wrong sum."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from peerfit.comm import graphs
from peerfit.comm.fixed_point import Encoding, UnitScale, resolution
from peerfit.comm.requests import total_of
from peerfit.errors import DivergedError
from peerfit.runtime.in_process import Network

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
SEEDED = settings(derandomize=True, deadline=None, max_examples=60)
HUGE, TINY = np.finfo(float).max, 5e-324


def add(parts_by_agent):
    encodings = [Encoding(parts, len(parts_by_agent)) for parts in parts_by_agent]
    return encodings[0].totals(sum(encoding.integer() for encoding in encodings))


@SEEDED
@given(st.lists(FLOATS, min_size=1, max_size=32))
@example([HUGE, -HUGE, TINY, -TINY, 0.0, -1.0, -(2.0**64), 2.0**-64])
def test_any_float_keeps_its_bits(values):
    assert add([[np.array(values)]])[0].tolist() == values


@SEEDED
@given(st.lists(st.tuples(FLOATS, FLOATS, FLOATS), min_size=2, max_size=6))
@example([(HUGE, 1e300, -1.0), (TINY, 1.0, 1.0), (-HUGE, -1e300, -TINY)])
def test_a_sum_is_exact_until_it_is_rounded_and_its_order_changes_no_bit(terms):
    [total] = add([[np.array(own)] for own in terms])
    assert total.tolist() == add([[np.array(own)] for own in reversed(terms)])[0].tolist()
    for found, column in zip(total.tolist(), zip(*terms, strict=True), strict=True):
        exact = sum(map(Fraction, column))
        if math.isinf(found):
            assert abs(exact) >= Fraction(HUGE)
        else:
            assert abs(Fraction(found) - exact) <= abs(exact) / 2**51


@SEEDED
@given(
    st.sampled_from([0, 33, 300, 20_000]), st.floats(1, 2), st.integers(-1000, 1000), st.integers(1, 9), st.booleans()
)
def test_a_narrow_lane_gives_the_sum_or_says_that_it_overflowed(size, mantissa, exponent, agents, negative):
    value = (-1) ** negative * math.ldexp(mantissa, exponent)
    part = np.resize([value, -0.75], size) if size else UnitScale(np.array([value, -0.75]))
    before, total, after = add([[np.ones(2), part, -np.ones(2)]] * agents)
    assert (before.tolist(), after.tolist()) == ([agents] * 2, [-agents] * 2)
    if np.isnan(total).any():
        assert np.isnan(total).all()
        assert abs(value) > 1e11
    else:
        assert total[1] == -0.75 * agents
        assert total[0] * math.copysign(1, value) > 0
        assert total[0] == pytest.approx(agents * value, rel=1e-15, abs=agents * (resolution(size) if size else 6e-26))


@pytest.mark.parametrize("agents", [1, 2, 7, 8])
def test_the_greatest_terms_that_fit_do_not_wrap_round(agents):
    totals = {e: add([[UnitScale(np.array([1, -1]) * np.nextafter(2.0**e, 0))]] * agents)[0] for e in range(36, 46)}
    fitting = [e for e, total in totals.items() if not np.isnan(total).any()]
    assert 36 < max(fitting) < 45
    for e in fitting:
        np.testing.assert_allclose(totals[e], np.array([1, -1]) * agents * 2.0**e, rtol=1e-15)


@pytest.mark.parametrize("value", [np.inf, np.nan, 1e200])
def test_an_overflow_that_nobody_handles_ends_the_run(value):
    network = Network(graphs.neighbourhoods(graphs.build("line", 2, 0)))
    with pytest.raises(DivergedError):
        network.run([total_of(np.full(40, own)) for own in (1.0, value)])
