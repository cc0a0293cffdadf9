"""The two-brand game in vectorised NumPy: the yardstick for the engine's solver, sharing no code with it.

This is the paper's policy iteration, done well: all nodes and quarters at once, a two-dimensional share
quadrature, analytic first-order conditions, and policies valued exactly by a linear solve round the year.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, hermite_e

MAX_ROUNDS = 200


def normal_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class NumpyGame:
    def __init__(
        self, parameters: dict[str, Any], discount: float, limits: list[float], size: int, nodes: int
    ) -> None:
        self.p, self.discount, self.size = parameters, discount, size
        self.own = {
            key: np.array([brand[key] for brand in parameters["brands"]]) for key in parameters["brands"][0]
        }
        self.margin, price = self.own["wholesale_price"] - self.own["unit_cost"], self.own["price"]
        self.base = self.own["intercept"] + parameters["price_coefficient"] * price
        self.covariance = np.array(parameters["taste_covariance"]) + parameters["price_sd"] ** 2 * np.outer(
            price, price
        )
        self.covariance += parameters["demand_shock_sd"] ** 2 * np.eye(2)
        axis, weights = normal_rule(nodes)
        self.z, self.weights = (
            (np.repeat(axis, nodes), np.tile(axis, nodes)),
            np.outer(weights, weights).ravel(),
        )
        self.middle, self.half = np.mean(limits), np.ptp(limits) / 2
        points = chebyshev.chebpts1(size)
        self.grid = self.middle + self.half * np.column_stack(
            [np.repeat(points, size), np.tile(points, size)]
        )
        fit = np.linalg.inv(chebyshev.chebvander(points, size - 1))
        shocks, weights = normal_rule(7)
        landing = chebyshev.chebvander(
            points[:, None] + parameters["equity_sd"] * shocks / self.half, size - 1
        )
        expect = fit @ (weights @ landing) @ fit
        self.to_series = np.kron(expect, expect)
        self.derivative = np.vstack([chebyshev.chebder(np.eye(size)), np.zeros(size)]) / self.half
        self.series = np.zeros((4, 2, size, size))

    def step(
        self, equity: np.ndarray, quarter: np.ndarray, x: np.ndarray, promotion: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Improved actions, then the profit, value and next-state basis at the present ones."""
        p, on_x, on_promotion = self.p, self.own["advertising_effect"], self.own["promotion_equity_effect"]
        augmented = equity + on_x * x + on_promotion * promotion
        mean = self.base + augmented + p["promotion_coefficient"] * promotion
        share, slope, curve, spread = self.moments(
            mean + np.array(p["season_effects"])[quarter, None], promotion
        )
        basis = chebyshev.chebvander((p["carryover"] * augmented - self.middle) / self.half, self.size - 1)
        series, tilted = (
            self.discount * self.series[(quarter + 1) % 4],
            p["carryover"] * basis @ self.derivative,
        )
        first = (series[:, 0] @ basis[:, 1, :, None])[..., 0]
        second = (basis[:, 0, None] @ series[:, 1])[:, 0]
        own_terms = np.stack([first, second], axis=1)
        future, future_slope = (own_terms * basis).sum(axis=2), (own_terms * tilted).sum(axis=2)
        net, through = self.margin - promotion / p["pass_through"], p["pass_through"]
        profit = net * share - p["advertising_unit"] * np.expm1(x)
        lift = p["promotion_coefficient"] + on_promotion + p["promotion_sd"] ** 2 * spread / slope
        gradient = net * lift * slope - share / through + on_promotion * future_slope
        stiffness = 2 * lift * slope / through
        stiffness = np.maximum(stiffness - net * (lift**2 + p["promotion_sd"] ** 2) * curve, 0.2 * stiffness)
        new_x = np.log(np.maximum(on_x * (net * slope + future_slope) / p["advertising_unit"], 1))
        new_promotion = np.clip(promotion + gradient / stiffness, 0, through * self.margin)
        return new_x, new_promotion, profit, profit + future, basis

    def moments(self, mean: np.ndarray, promotion: np.ndarray) -> np.ndarray:
        covariance = (
            self.covariance + self.p["promotion_sd"] ** 2 * promotion[:, :, None] * promotion[:, None]
        )
        factor = np.linalg.cholesky(covariance)
        odds = np.exp(mean[..., None] + factor[..., :1] * self.z[0] + factor[..., 1:] * self.z[1])
        chance = odds / (1 + odds.sum(axis=1, keepdims=True))
        slope, bend = chance * (1 - chance), 1 - 2 * chance
        gap = promotion[..., None] - promotion[:, None] @ chance
        return self.p["market_size"] * np.array(
            [part @ self.weights for part in (chance, slope, slope * bend, chance * bend * gap)]
        )

    def solve(self, tolerance: float) -> None:
        count = len(self.grid)
        equity, quarter = np.tile(self.grid, (4, 1)), np.repeat(np.arange(4), count)
        x, promotion = np.zeros((2, 4 * count, 2))
        for _ in range(MAX_ROUNDS):
            new_x, new_promotion, profit, _, basis = self.step(equity, quarter, x, promotion)
            rows = (basis[:, 0, :, None] * basis[:, 1, None]).reshape(4, count, count)
            self.value_policy(profit.reshape(4, count, 2), self.discount * rows @ self.to_series)
            change = max(np.abs(new_x - x).max(), np.abs((new_promotion - promotion) / self.margin).max())
            x, promotion = new_x, new_promotion
            if change < tolerance:
                return
        raise RuntimeError("The NumPy solver did not converge.")

    def value_policy(self, profit: np.ndarray, moves: np.ndarray) -> None:
        earned, year = profit[3], moves[3]
        for quarter in (2, 1, 0):
            earned, year = profit[quarter] + moves[quarter] @ earned, moves[quarter] @ year
        value = np.linalg.solve(np.eye(len(year)) - year, earned)
        for quarter in (3, 2, 1, 0):
            value = profit[quarter] + moves[quarter] @ value
            self.series[quarter] = (self.to_series @ value).T.reshape(2, self.size, self.size)

    def decide(self, equity: np.ndarray, quarter: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Advertising, promotion and value at these states."""
        x, promotion = np.zeros((2, *equity.shape))
        for _ in range(MAX_ROUNDS):
            before, (x, promotion, _, value, _) = x, self.step(equity, quarter, x, promotion)
            if np.abs(x - before).max() < 1e-6:
                break
        return self.p["advertising_unit"] * np.expm1(x), promotion, value
