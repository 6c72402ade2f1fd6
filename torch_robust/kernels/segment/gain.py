"""The update of an innovation variance, as plain arithmetic that torch and Numba both run."""

from typing import Any

GAIN_FLOOR = 1e-12


def adapt_gain(gain: Any, found: Any, expected: Any, count: Any, accelerate: bool) -> Any:
    """Equation 13 of Mesot and Barber (2007), from a disturbance smoother's sums of r² and of N.

    EM crawls when the signal is far below the noise. The accelerated step has the same fixed points.
    """
    if accelerate:
        return gain * (found + 1e-20) / (expected + 1e-20)
    return gain + gain * gain * (found - expected) / (count + 1e-20)
