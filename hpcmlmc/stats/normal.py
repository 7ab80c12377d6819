"""Constants of the normal distribution, for judging what noise can explain, and the bounds that they give."""

import math

Z95 = 1.959964
"""The 97.5% quantile, so the half-width of a two-sided 95% interval in standard errors."""

Z95_ONE_SIDED = 1.644854
"""The 95% quantile."""

INTERQUARTILE_RANGE = 1.349
"""The distance between the quartiles, in standard deviations."""

KURTOSIS = 3
"""The fourth central moment over the squared variance."""

NOISE = 2
"""The standard errors by which noise may plausibly move an estimate: `Z95`, rounded."""


def one_sided_bounds(estimate: float, std_error: float, bias: float) -> dict[str, float]:
    """Return a quantile's one-sided 95% bounds, under their keys in a result."""
    reach = Z95_ONE_SIDED * std_error + bias
    return {"lower_bound": estimate - reach, "upper_bound": estimate + reach}


def log_odds_interval(probability: float, reach: float) -> tuple[float, float]:
    """Reach out from a probability in its log-odds, since an error of the output multiplies a small one."""
    if not 0 < probability < 1:
        return max(probability - reach, 0.0), min(probability + reach, 1.0)
    odds, factor = probability / (1 - probability), math.exp(min(reach / (probability * (1 - probability)), 100.0))
    return odds / (odds + factor), odds / (odds + 1 / factor)
