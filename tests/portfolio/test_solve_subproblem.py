"""One customer's dynamic program, and the paper's tables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from benchmarks.bench_portfolio_solver import ALONE, SIZES, papers_problem
from workers.solvers.portfolio.curves import LINEAR, LOG1P, SQRT, Curve
from workers.solvers.portfolio.paper.planning.customers import solve_customers
from workers.solvers.portfolio.paper.planning.decomposition import decompose
from workers.solvers.portfolio.paper.planning.noise import residual_noise
from workers.solvers.portfolio.paper.planning.problem import Price, Problem, Rules, make_people

RESPONSES = {LOG1P: np.log1p, LINEAR: lambda effort: effort / 10, SQRT: lambda effort: np.sqrt(effort / 10)}


def plain_value_iteration(person, persistence, shape, power, shocks):
    """On 161 states and 241 efforts, with the expectation as a mean over equally likely shocks."""
    states, efforts = np.linspace(0, 480, 161), np.linspace(0, np.sqrt(30), 241) ** 2
    response, state = RESPONSES[shape](efforts), states[:, None]
    mean = (
        persistence * state
        + person["intercept"]
        + (person["effort"] + person["effort_by_state"] * state) * response
    )
    stays = special.expit(
        -person["churn_intercept"] - person["churn_state"] * state - person["churn_effort"] * response
    )
    means, values = np.linspace(-300, 600, 451), np.zeros(161)
    following = means[:, None] + person["noise_sd"] * shocks
    for _ in range(30):
        expected = np.interp(following, states, values).mean(1)
        values = (state - 0.5 * efforts**power + 0.7 * stays * np.interp(mean, means, expected)).max(1)
    return np.interp(person["state"], states, values)


def solved_value(person, persistence, shape, power, **problem):
    rules = Rules(
        persistence, 0.7, Curve(shape, 1.0 if shape == LOG1P else 10.0, 0.5, power), 0.0, churns=True
    )
    solved = solve_customers(
        Problem(make_people(1, most=30, **person), rules, Price(1.0, 1.0), **problem), ALONE
    )
    assert solved.converged
    return solved.stored_values(1.0)[0]


@settings(max_examples=25)
@given(
    person=st.fixed_dictionaries(
        {
            "state": st.floats(20, 150),
            "intercept": st.floats(-20, 40),
            "effort": st.floats(-3, 15),
            "effort_by_state": st.floats(-0.05, 0.02),
            "noise_sd": st.floats(10, 30),
            "churn_intercept": st.floats(-6, 0),
            "churn_state": st.floats(-0.03, 0),
            "churn_effort": st.floats(-0.6, 0.1),
        }
    ),
    persistence=st.floats(-0.4, 0.6),
    shape=st.sampled_from(list(RESPONSES)),
    power=st.sampled_from([0.7, 1.0, 1.5, 2.0]),
)
def test_any_customer_matches_plain_value_iteration(person, persistence, shape, power):
    shocks = special.ndtri((np.arange(300) + 0.5) / 300)
    expected = plain_value_iteration(person, persistence, shape, power, shocks / shocks.std())

    assert solved_value(person, persistence, shape, power) == pytest.approx(expected, rel=0.002)


def test_skewed_residuals_change_the_value_as_they_should():
    person = {"state": 10, "intercept": 0, "effort": 2, "effort_by_state": 0, "noise_sd": 20}
    person |= {"churn_intercept": -3, "churn_state": 0, "churn_effort": 0}
    shocks = special.ndtri((np.arange(200) + 0.5) / 200) ** 2
    shocks = (shocks - shocks.mean()) / shocks.std()
    expected = plain_value_iteration(person, 0.3, LOG1P, 1.0, shocks)

    assert solved_value(person, 0.3, LOG1P, 1.0, noise=residual_noise(shocks)) == pytest.approx(
        expected, rel=0.003
    )
    assert solved_value(person, 0.3, LOG1P, 1.0) > 1.03 * expected


@pytest.mark.parametrize("policy_iteration", [True, False])
@pytest.mark.parametrize("with_price", [False, True])
@pytest.mark.parametrize("count", SIZES)
def test_the_papers_tables(count, with_price, policy_iteration):
    problem = papers_problem(count, with_price=with_price, policy_iteration=policy_iteration)

    plan = decompose(problem)

    # Price hardly moves sales in Table 2, so it goes to its limit and leaves Table 1's margin of 50.
    effort = 0.95 * 50 / (1 - 0.95 * 0.2) * 1.2 / 2
    choice = plan.coming_choice(np.ones(1), 100.0 * count)
    assert plan.converged
    assert plan.criterion_1 < 1e-8
    assert plan.solved.responses == pytest.approx(effort)
    assert (choice.mass[0], choice.price[0]) == pytest.approx((count * effort, problem.price.most))
