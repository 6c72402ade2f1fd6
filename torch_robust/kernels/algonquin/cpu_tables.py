"""How the CPU kernels lay out the prior and one row."""

from typing import Any

import numpy as np

from torch_robust.kernels.algonquin import layout
from torch_robust.kernels.algonquin.layout import MEAN, VARIANCE
from torch_robust.kernels.runtime.compiling import subroutine
from torch_robust.kernels.runtime.lanes import WIDTH, Array, vectors
from torch_robust.kernels.runtime.softmax import ABSENT

# Columns of `given`, whose rows are bands. Means are measured from the noise's, so the first is mu_h - mu_n.
GAP, CHANNEL_VARIANCE, NOISE_VARIANCE, OBSERVED, ERROR, PHASE = range(6)


def shared_space(blocks: int, bands: int) -> tuple[Array, ...]:
    """The arrays that every kernel works in; ``cpu_blocks`` names the planes of the last two."""
    given = np.zeros((bands, 6), np.float32)
    table = vectors(blocks, bands, 2)
    log_prior = vectors(blocks)
    opening = vectors(blocks, 4, bands)
    scratch = vectors(2, bands)
    return given, table, log_prior, opening, scratch


@subroutine
def load_row(given: Array, frames: Array, likelihood: Array, row: int) -> bool:
    """Fill ``given``, and tell whether the environment differs from the one that it held."""
    changed = False
    for band in range(len(given)):
        mu_n = frames[layout.NOISE_MEAN, row, band]
        gap = frames[layout.CHANNEL_MEAN, row, band] - mu_n
        v_h = frames[layout.CHANNEL_VARIANCE, row, band]
        v_n = frames[layout.NOISE_VARIANCE, row, band]
        changed |= gap != given[band, GAP]
        changed |= v_h != given[band, CHANNEL_VARIANCE]
        changed |= v_n != given[band, NOISE_VARIANCE]
        given[band, GAP] = gap
        given[band, CHANNEL_VARIANCE] = v_h
        given[band, NOISE_VARIANCE] = v_n
        given[band, OBSERVED] = frames[layout.NOISY, row, band] - mu_n
        given[band, ERROR] = likelihood[layout.ERROR, band]
        given[band, PHASE] = likelihood[layout.PHASE, band]
    return changed


@subroutine
def load_prior(
    table: Array, log_prior: Array, speech: Array, log_weights: Array, chosen: Array, row: int, new: Any
) -> None:
    """Bring the tables up to date for a row. ``table`` is (block, band, mean or variance, lane).

    ``new`` tells whether other components are chosen than for the last row.
    """
    if not new and len(log_weights) == 1:
        return
    weights = log_weights[row % len(log_weights)]
    for slot in range(len(table) * WIDTH):
        block = slot // WIDTH
        lane = slot % WIDTH
        component = np.uint64(chosen[min(slot, len(chosen) - 1)])
        log_prior[block, lane] = weights[component] if slot < len(chosen) else ABSENT
        for band in range(speech.shape[2] if new else 0):
            table[block, band, MEAN, lane] = speech[MEAN, component, band]
            table[block, band, VARIANCE, lane] = speech[VARIANCE, component, band]
