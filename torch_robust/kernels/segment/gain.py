"""The update of an innovation variance, as plain arithmetic that torch, Numba and Triton all run."""

from torch_robust.kernels.runtime.tiled import Tile

GAIN_FLOOR = 1e-12


def adapt_gain(gain: "Tile", found: "Tile", expected: "Tile", count: "Tile", accelerate: "Tile") -> "Tile":
    """Equation 13 of Mesot and Barber (2007), from a disturbance smoother's sums of r² and of N.

    EM crawls when the signal is far below the noise. The accelerated step has the same fixed points.
    """
    if accelerate:  # Triton 3.5 cannot compile an early return.
        adapted = gain * (found + 1e-20) / (expected + 1e-20)
    else:
        adapted = gain + gain * gain * (found - expected) / (count + 1e-20)
    return adapted


def adapt_gain_adjoint(
    gain: "Tile", found: "Tile", expected: "Tile", count: "Tile", accelerate: "Tile", d_next: "Tile"
) -> "Tile":
    """The gradients in ``gain``, ``found`` and ``expected``."""
    if accelerate:
        ratio = (found + 1e-20) / (expected + 1e-20)
        d_found = d_next * gain / (expected + 1e-20)
        d_gain = d_next * ratio
        d_expected = -d_found * ratio
    else:
        d_found = d_next * gain * gain / (count + 1e-20)
        d_gain = d_next * (1.0 + 2.0 * gain * (found - expected) / (count + 1e-20))
        d_expected = -d_found
    return d_gain, d_found, d_expected
