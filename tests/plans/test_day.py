import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import quad

from workers.solvers.plans import day
from workers.solvers.plans.planning import cycle_totals
from workers.solvers.plans.simulate import PAPER_HABIT


def test_one_day_matches_the_reference(expected):
    for state in expected["states"]:
        quota, price = float(state["remaining_quota"]), state["overage_price"]
        idle, totals = cycle_totals.day_totals(
            PAPER_HABIT, quota, state["days_remaining"], np.inf if price is None else price
        )
        found = {
            "log_z": 0.0 if idle == 1 else np.log(0.05 / idle) + 0.0007 * quota,
            "zero_probability": idle,
            "mean_usage": totals[cycle_totals.USAGE],
            "exceed_probability": totals[cycle_totals.PASSED],
            "mean_reward": totals[cycle_totals.REWARD],
        }
        wanted = {name: state[name] for name in found}
        assert found == pytest.approx(wanted, rel=0, abs=expected["tolerance"]["states_absolute"])


@given(st.floats(-12, 30), st.floats(-6, 1.6), st.sampled_from([-2.0, 0.0, 0.5, 7.0, 300.0, np.inf]))
@example(25.0, 0.0, np.inf)
@example(3.0, -1.0, 300.0)
@example(15.0, -2.5, np.inf)
@example(1.0, -6.0, 300.0)
def test_moments_match_quadrature(c, log_quota, toll):
    x = 10**log_quota
    (log_mass, *moments), (passes, *excess) = day.spliced(c, x, toll, day.tail(c))

    def integral(weight, beyond_only=False):
        def density(u, paid):
            return weight(u) * np.exp(c * u - u * u / 2 - paid * (u - x) - log_mass)

        within = 0 if beyond_only else quad(density, 0, x, (0,), epsabs=0, points=[np.clip(c, 0, x)])[0]
        if toll == np.inf:
            return within
        end = max(x, c - toll) + 40 / max(3, x + toll - c)
        return within + quad(density, x, end, (toll,), epsabs=1e-300)[0]

    assert [1, *moments] == pytest.approx([integral(lambda u, k=k: u**k) for k in range(5)], rel=2e-6, abs=0)
    beyond = [integral(lambda u, k=k: (u - x) ** k, beyond_only=True) for k in range(4)]
    assert [passes, *excess] == pytest.approx(beyond, rel=1e-6, abs=1e-200)
