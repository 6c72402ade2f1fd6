"""Floats on an integer's scale, as in a file that was written from samples cast to float but never divided."""

import numpy as np

_OVERSHOOT = 1.5  # What a lossy decoder can make of full scale.
_LEAST_SAMPLES = 100  # Fewer may be a click.
_SCALES = 2.0**7, 2.0**15, 2.0**23, 2.0**31


class ScaleMeter:
    """Samples that mostly lie beyond full scale have another scale. Loud peaks alone do not show one."""

    def __init__(self) -> None:
        self.peak = 0.0
        self.sounding = 0
        self.beyond = 0

    def add(self, samples: np.ndarray) -> None:
        sizes = np.abs(samples[np.isfinite(samples)])
        self.peak = max(self.peak, float(sizes.max(initial=0)))
        self.sounding += int(np.count_nonzero(sizes))
        self.beyond += int(np.count_nonzero(sizes > _OVERSHOOT))

    @property
    def full_scale(self) -> float:
        """1, or that of the narrowest integer that holds the samples so far."""
        if self.beyond < _LEAST_SAMPLES or 2 * self.beyond <= self.sounding:
            return 1.0
        return next((scale for scale in _SCALES if self.peak <= _OVERSHOOT * scale), _SCALES[-1])
