"""A distribution function as a result gives it: many quantiles, with a band that holds them all at once."""

from typing import Any

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.quantities import Curve

_Z_BAND = 3.3  # about the 95% point of the largest standardised error among all quantiles from 1% to 99%
_DIGITS = 12  # of the probabilities, so that a result shows 0.075 and not its rounding error
_POINTS_A_SIDE = 19  # with the median, which puts a quantile at every 2.5% of the default range


def probabilities_of(curve: Curve) -> list[float]:
    """Return the probabilities of the curve's quantiles, with the median first."""
    low, high = curve.between
    return [
        0.5,
        *np.linspace(low, 0.5, _POINTS_A_SIDE)[:-1].round(_DIGITS),
        *np.linspace(0.5, high, _POINTS_A_SIDE)[1:].round(_DIGITS),
    ]


def curve_details(curve: Curve, quantiles: Array, std_errors: Array, bias: Array | float) -> dict[str, Any]:
    """Return a result's details, from the quantiles and their errors in the order of `probabilities_of`."""
    rising = np.argsort(probabilities := np.array(probabilities_of(curve)))
    probability, values, reach = probabilities[rising], quantiles[rising], (_Z_BAND * std_errors + bias)[rising]
    # A telescoping sum need not rise. Sorting it, and its band, brings it no further from the true quantiles.
    low, values, high = np.sort([values - reach, values, values + reach])
    found: dict[str, Any] = {
        "cdf": {
            "probability": probability.tolist(),
            "value": values.tolist(),
            "low": low.tolist(),
            "high": high.tolist(),
        }
    }
    return found | (_weibull(probability, values) if curve.weibull else {})


def _weibull(probability: Array, values: Array) -> dict[str, Any]:
    """Fit a two-parameter Weibull distribution by least squares on a Weibull plot."""
    if values[0] <= 0 or values[0] == values[-1]:
        return {"weibull": "not fitted: it needs outputs that are positive and vary"}
    slope, intercept = np.polyfit(np.log(-np.log1p(-probability)), np.log(values), 1)
    return {"weibull_shape": float(1 / slope), "weibull_scale": float(np.exp(intercept))}
