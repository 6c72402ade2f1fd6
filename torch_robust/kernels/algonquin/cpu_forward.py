"""The forward pass on the CPU; ``reference`` has the same steps with their equations."""

from typing import Any

import numpy as np

from torch_robust.kernels.algonquin import layout
from torch_robust.kernels.algonquin.cpu_blocks import PRECISION, PULL, SHARE, SHIFT, infer_block, open_block
from torch_robust.kernels.algonquin.cpu_tables import load_prior, load_row, shared_space
from torch_robust.kernels.runtime.compiling import lean_kernel, subroutine
from torch_robust.kernels.runtime.lanes import WIDTH, Array, load, splat, store, total, vectors
from torch_robust.kernels.runtime.softmax import tempered_softmax


@subroutine
def _average(table: Array, trace: Array, weights: Array, active: Array, moments: Array, row: int) -> None:
    """A row's moments, from the last pass of the ``active`` blocks."""
    zero = splat(0.0, table)
    for band in range(moments.shape[2]):
        first = within = pull_u = square_u = info_u = zero
        for block in active:
            weight = load(weights, block)
            v_x = load(table, (block, band, layout.VARIANCE))
            a = load(trace, (block, SHARE, band))
            p = a * load(trace, (block, PULL, band))
            info = a * a * load(trace, (block, PRECISION, band))
            mean = load(table, (block, band, layout.MEAN)) + v_x * p
            store(trace, (block, SHIFT, band), mean)  # The shift is no longer needed, so the mean waits in its place.
            first += weight * mean
            within += weight * v_x * (1.0 - v_x * info)
            pull_u += weight * p
            square_u += weight * p * p
            info_u += weight * info
        centre = total(first)
        moments[layout.SPEECH_MEAN, row, band] = centre
        moments[layout.CHANNEL_PULL, row, band] = total(pull_u)
        moments[layout.CHANNEL_SQUARE, row, band] = total(square_u)
        moments[layout.CHANNEL_INFORMATION, row, band] = total(info_u)

        pull_n = square_n = info_n = zero
        for block in active:
            weight = load(weights, block)
            offset = load(trace, (block, SHIFT, band)) - centre
            b = 1.0 - load(trace, (block, SHARE, band))
            q = b * load(trace, (block, PULL, band))
            within += weight * offset * offset
            pull_n += weight * q
            square_n += weight * q * q
            info_n += weight * (b * b * load(trace, (block, PRECISION, band)))
        moments[layout.SPEECH_VARIANCE, row, band] = total(within)
        moments[layout.NOISE_PULL, row, band] = total(pull_n)
        moments[layout.NOISE_SQUARE, row, band] = total(square_n)
        moments[layout.NOISE_INFORMATION, row, band] = total(info_n)


def forward_space(blocks: int, bands: int) -> tuple[Array, ...]:
    trace = vectors(blocks, 4, bands)
    evidence = vectors(blocks)
    weights = vectors(blocks)
    active = np.zeros(blocks, np.int64)
    return *shared_space(blocks, bands), trace, evidence, weights, active


@lean_kernel
def forward_rows(rows: Array, arguments: Any, outputs: Any, order: Array, space: Any) -> None:
    frames, log_weights, speech, likelihood, coolness, _valid, shortlist, iterations, step, _keep_scores = arguments
    moments, tempered, untempered, scores = outputs
    given, table, log_prior, opening, scratch, trace, evidence, weights, active = space
    listed = shortlist.shape[1] > 0
    for index in range(len(rows)):
        row = rows[index]
        new = listed or index == 0
        chosen = shortlist[row] if listed else order
        load_prior(table, log_prior, speech, log_weights, chosen, row, new)
        changed = load_row(given, frames, likelihood, row)
        for block in range(len(table)):
            if (changed or new) and iterations > 1:
                open_block(given, table[block], step, scratch, opening[block])
            found = infer_block(given, table[block], opening[block], iterations, step, scratch, trace, block, 0)
            store(evidence, block, found)
        for slot in range(scores.shape[1]):
            scores[row, slot if listed else chosen[slot]] = evidence[slot // WIDTH, slot % WIDTH]

        untempered[row] = tempered_softmax(log_prior, evidence, np.float32(1.0), weights)
        tempered[row] = tempered_softmax(log_prior, evidence, coolness, weights)
        count = 0
        for block in range(len(table)):
            active[count] = block
            count += total(load(weights, block)) != 0
        _average(table, trace, weights, active[:count], moments, row)
