"""Numbers that stand apart from the rest of a column: outliers, and markers of gaps."""

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
_NINES = [float(f"{'9' * whole}.{'9' * tail}") for whole in range(2, 10) for tail in range(5)]
#: What loggers and archives write in place of a reading. 6999 and 7999 are Campbell's, -127 is a
#: DS18B20's, and the powers of two are the ends of 16-bit integers.
_MARKERS = np.array(
    [sign * value for value in (*_NINES, 6999, 7999, 32767) for sign in (1, -1)]
    + [-127, -200, -777, -888, -7777, -8888, -32768, 65535]
)


def usual_range(distinct: Numbers) -> tuple[float, float]:
    """The ends of some ascending, distinct values, once the outliers are set aside.

    An outlier lies over five interquartile ranges beyond a quartile. Each value counts once, so
    that a marker stands out however often it is written.

    >>> usual_range(np.array([-9999, 19.5, 20, 20.5, 21, 22]))
    (19.5, 22.0)
    """
    if len(distinct) >= 5:
        low, high = np.quantile(distinct, [0.25, 0.75])
        distinct = distinct[abs(distinct - (low + high) / 2) <= 5.5 * (high - low)]
    return float(distinct[0]), float(distinct[-1])


def stand_out(values: Numbers) -> NDArray[np.bool_]:
    """Which values lie far from the median. Unlike quartiles, it bears up to half of them wild.

    >>> stand_out(np.array([20, 21, np.nan, 22, 850])).tolist()
    [False, False, False, False, True]
    """
    present = values[~np.isnan(values)]
    distinct = np.unique(present)
    basis = distinct if len(distinct) >= 5 else present
    middle = np.median(basis)
    # For a symmetric spread, 11 median deviations are the fence of `usual_range`.
    return np.asarray(abs(values - middle) > 11 * np.median(abs(basis - middle)))


def likely_markers(values: Numbers) -> list[float]:
    """The common markers among these numbers that do not fit in with the others.

    >>> likely_markers(np.array([-9999, -200, 18, 19.5, 20, 21, 22, 934]))
    [-9999.0, -200.0]
    >>> likely_markers(np.array([990, 999, 1004, 1013.0]))
    []
    """
    common = np.isin(values, _MARKERS)
    if not common.any():
        return []
    found, counts = np.unique(values[common], return_counts=True)
    if common.all():  # a dead sensor, unless it could be a steady 99 % or 999 hPa
        return [float(value) for value in found if not 0 < value < 1000]
    low, high = usual_range(np.unique(values[~common]))
    distance = np.maximum(low - found, found - high)
    telling = (distance > high - low) | (counts >= 3) | ((found < 0) & (low >= 0))
    return [float(value) for value in found[telling & (distance > abs(found) / 10)]]
