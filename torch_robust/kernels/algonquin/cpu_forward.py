"""The forward pass on the CPU; ``reference`` has the same steps with their equations."""

from typing import Any

import numpy as np

from torch_robust.kernels.algonquin.cpu_blocks import (
    PRECISION,
    PULL,
    SHARE,
    SHIFT,
    infer_block,
    load_prior,
    tempered_softmax,
)
from torch_robust.kernels.algonquin.layout import (
    CHANNEL_INFORMATION,
    CHANNEL_PULL,
    CHANNEL_SQUARE,
    MEAN,
    NOISE_INFORMATION,
    NOISE_PULL,
    NOISE_SQUARE,
    SPEECH_MEAN,
    SPEECH_VARIANCE,
    VARIANCE,
)
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    aligned,
    inline,
    kernel,
    load,
    splat,
    store,
    total,
)


@inline
def _average_band(table: Array, trace: Array, weights: Array, moments: Array, row: int, band: int) -> None:
    """One band's moments, from the last pass of every block."""
    first = within = pull_n = square_n = info_n = pull_u = square_u = info_u = splat(0.0, table)
    for block in range(len(weights)):
        weight = load(weights, block)
        v_x = load(table, (block, band, VARIANCE))
        a = load(trace, (block, band, SHARE))
        pull = load(trace, (block, band, PULL))
        precision = load(trace, (block, band, PRECISION))
        b = 1.0 - a
        p = a * pull
        q = b * pull
        info = a * a * precision
        mean = load(table, (block, band, MEAN)) + v_x * p
        store(trace, (block, band, SHIFT), mean)  # The shift is no longer needed, so the mean waits in its place.
        first += weight * mean
        within += weight * v_x * (1.0 - v_x * info)
        pull_n += weight * q
        square_n += weight * q * q
        info_n += weight * (b * b * precision)
        pull_u += weight * p
        square_u += weight * p * p
        info_u += weight * info
    centre = total(first)
    for block in range(len(weights)):
        offset = load(trace, (block, band, SHIFT)) - centre
        within += load(weights, block) * offset * offset
    moments[SPEECH_MEAN, row, band] = centre
    moments[SPEECH_VARIANCE, row, band] = total(within)
    moments[NOISE_PULL, row, band] = total(pull_n)
    moments[NOISE_SQUARE, row, band] = total(square_n)
    moments[NOISE_INFORMATION, row, band] = total(info_n)
    moments[CHANNEL_PULL, row, band] = total(pull_u)
    moments[CHANNEL_SQUARE, row, band] = total(square_u)
    moments[CHANNEL_INFORMATION, row, band] = total(info_u)


@kernel
def forward_rows(rows: Array, arguments: Any, outputs: Any) -> None:
    frames, log_weights, speech, likelihood, coolness, _valid, shortlist, iterations, step, _keep_scores = arguments
    moments, tempered, untempered, scores = outputs
    bands = frames.shape[2]
    width = shortlist.shape[1] or log_weights.shape[1]
    blocks = -(-width // WIDTH)
    table = aligned((blocks, bands, 2, WIDTH), frames)
    trace = aligned((blocks, bands, 4, WIDTH), frames)
    log_prior = aligned((blocks, WIDTH), frames)
    evidence = aligned((blocks, WIDTH), frames)
    weights = aligned((blocks, WIDTH), frames)
    for row in rows:
        load_prior(table, log_prior, speech, log_weights, shortlist, row, row == rows[0])
        for block in range(blocks):
            found = infer_block(frames, row, table, block, likelihood, iterations, step, trace, block, 0)
            store(evidence, block, found)
        for slot in range(scores.shape[1]):
            scores[row, slot] = evidence[slot // WIDTH, slot % WIDTH]
        untempered[row] = tempered_softmax(log_prior, evidence, np.float32(1.0), weights)
        tempered[row] = tempered_softmax(log_prior, evidence, coolness, weights)
        for band in range(bands):
            _average_band(table, trace, weights, moments, row, band)
