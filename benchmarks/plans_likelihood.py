"""The paper's eq. 15 in NumPy, as an analyst would write it for `scipy.optimize.minimize`."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from workers.solvers.numerics.arrays import Floats
from workers.solvers.plans.cycles import Days


class Likelihood:
    """The negative log-likelihood per day of the five reward parameters, on plans with an overage price."""

    def __init__(self, days: Days, reference: Floats) -> None:
        usage, self.quota, self.left, self.price = days.usage, days.remaining, days.left * 1.0, days.price
        self.reference, self.zero = reference[:4], reference[4]
        paid = self.price * np.maximum(usage - self.quota, 0)
        features = usage, -(usage**2) / 2, usage * self.left, -paid, self.quota * (usage == 0)
        self.mean_features = np.mean(features, axis=1)
        self.log_reference = self._log_integral(self.reference)

    def _log_integral(self, sums: Floats) -> Floats:
        root = np.sqrt(sums[1])
        centre, quota, toll = (
            (sums[0] + sums[2] * self.left) / root,
            self.quota * root,
            sums[3] * self.price / root,
        )
        with np.errstate(divide="ignore"):
            within = centre**2 / 2 + np.log(ndtr(quota - centre) - ndtr(-centre))
        beyond = (centre - toll) ** 2 / 2 + toll * quota + log_ndtr(centre - toll - quota)
        return np.logaddexp(within, beyond) - np.log(root)

    def __call__(self, reward: Floats) -> float:
        sums = reward[:4] + self.reference
        if sums[1] <= 0:
            return 1e10
        active = np.log1p(-self.zero) + self._log_integral(sums) - self.log_reference
        log_z = np.logaddexp(np.log(self.zero) + reward[4] * self.quota, active)
        return float(log_z.mean() - reward @ self.mean_features)
