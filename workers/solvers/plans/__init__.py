"""Usage under a quota, after Halperin, *Inverse Reinforcement Learning for Marketing*.

Equation numbers are the paper's. M, B, G and E, the *sums*, are reward plus reference of mu, beta, gamma
and eta. With q the quota left, d the days left, p the overage price and v the reference's zero probability,

    J = integral over a > 0 of exp((M + G d) a - B a^2/2 - E p max(a - q, 0))
    Z = v exp(kappa q) + (1 - v) J / J0,        P(a = 0) = v exp(kappa q) / Z

where J0 is J under the reference alone, and positive usage has J's integrand as its density. This is
eqs. 7-11 in a form that stays finite. An infinite quota is unlimited and an infinite price is a hard cap.
"""
