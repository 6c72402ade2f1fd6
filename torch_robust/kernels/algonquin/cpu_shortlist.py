"""The shortlist on the CPU: one pass over all components, and a selection without sorting."""

from typing import Any

import numpy as np

from torch_robust.kernels.algonquin.cpu_blocks import (
    ABSENT,
    linearise,
    load_prior,
)
from torch_robust.kernels.algonquin.layout import (
    CHANNEL_VARIANCE,
    MEAN,
    NOISE_MEAN,
    NOISY,
    VARIANCE,
)
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    aligned,
    inline,
    kernel,
    largest,
    load,
    log_of_parts,
    maximum,
    minimum,
    splat,
    split_exponent,
    store,
    total,
    where_greater,
)


@inline
def _pick_best(logits: Array, count: int, chosen: Array) -> None:
    """Indices of the ``count`` largest logits, by bisection on a threshold: no sort, few branches."""
    high = splat(-np.inf, logits)
    low = splat(np.inf, logits)
    for block in range(len(logits)):
        logit = load(logits, block)
        high = maximum(high, logit)
        low = minimum(low, where_greater(logit, ABSENT / 2, logit, np.inf))
    upper = largest(high)
    lower = -largest(0.0 - low) - np.float32(1.0)
    for _ in range(40):
        middle = np.float32(0.5) * (upper + lower)
        above = splat(0.0, logits)
        for block in range(len(logits)):
            above += where_greater(load(logits, block), middle, 1.0, 0.0)
        if total(above) <= count:
            upper = middle
            if total(above) == count:
                break
        else:
            lower = middle
    flat = logits.reshape(-1)
    found = 0
    for component in range(len(flat)):
        chosen[found] = component
        found += flat[component] > upper
    for component in range(len(flat)):  # Ties at the threshold, or NaN.
        if found == count:
            break
        chosen[found] = component
        found += not (flat[component] > upper or flat[component] < lower)


@kernel
def shortlist_rows(rows: Array, candidates: Any, shortlist: Array) -> None:
    frames, log_weights, speech, likelihood, coolness, _valid, keep = candidates
    bands = frames.shape[2]
    blocks = -(-log_weights.shape[1] // WIDTH)
    table = aligned((blocks, bands, 2, WIDTH), frames)
    noisy_model = aligned((blocks, bands, 2, WIDTH), frames)  # Each component's mean and precision of y.
    log_prior = aligned((blocks, WIDTH), frames)
    log_determinants = aligned((blocks, WIDTH), frames)
    logits = aligned((blocks, WIDTH), frames)
    unlisted = np.zeros((0, 0), np.int64)
    chosen = np.zeros(keep + 1, np.int64)
    zero = splat(0.0, table)
    previous = -1
    for row in rows:
        load_prior(table, log_prior, speech, log_weights, unlisted, row, previous < 0)
        changed = previous < 0
        for plane in range(NOISE_MEAN, CHANNEL_VARIANCE + 1):
            for band in range(bands):
                changed |= frames[plane, row, band] != frames[plane, max(previous, 0), band]
        previous = row
        for block in range(blocks):
            if changed:  # The first pass depends on the environment alone, so its model is kept.
                product = splat(1.0, table)
                exponents = zero
                for band in range(bands):
                    _a, residual, variance, _v_u = linearise(frames, row, band, table, block, likelihood, zero)
                    store(noisy_model, (block, band, MEAN), frames[NOISY, row, band] - residual)
                    store(noisy_model, (block, band, VARIANCE), 1.0 / variance)
                    product, exponent = split_exponent(product * variance)
                    exponents += exponent
                store(log_determinants, block, log_of_parts(product, exponents))
            distance = load(log_determinants, block)
            for band in range(bands):
                residual = frames[NOISY, row, band] - load(noisy_model, (block, band, MEAN))
                distance += residual * residual * load(noisy_model, (block, band, VARIANCE))
            store(logits, block, load(log_prior, block) - 0.5 * distance * coolness)
        _pick_best(logits, keep, chosen)
        for slot in range(keep):
            shortlist[row, slot] = min(chosen[slot], log_weights.shape[1] - 1)
