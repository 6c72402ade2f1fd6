"""The backward pass on the CPU. It runs each block forward again, and unwinds those that carry any weight."""

from typing import Any

import numpy as np

from torch_robust.kernels.algonquin import layout
from torch_robust.kernels.algonquin.cpu_adjoint import (
    TO_ERROR,
    TO_MU_U,
    TO_PHASE,
    TO_V_N,
    TO_V_U,
    TO_Y,
    loss_term,
    undo_earlier_pass,
    undo_last_pass,
    undo_moments,
)
from torch_robust.kernels.algonquin.cpu_blocks import infer_block, open_block
from torch_robust.kernels.algonquin.cpu_tables import load_prior, load_row, shared_space
from torch_robust.kernels.runtime.compiling import lean_kernel, subroutine
from torch_robust.kernels.runtime.lanes import WIDTH, Array, load, negative_magnitude, store, total, vectors
from torch_robust.kernels.runtime.softmax import weight_of


@subroutine
def _add_table(table: Array, speech: Array, chosen: Array) -> None:
    """The adjoint of ``load_prior``'s table. It leaves the table zero for the next frame."""
    for slot in range(len(chosen)):
        block = slot // WIDTH
        lane = slot % WIDTH
        component = np.uint64(chosen[slot])
        for band in range(speech.shape[2]):
            for plane in (layout.MEAN, layout.VARIANCE):
                speech[plane, component, band] += table[block, band, plane, lane]
                table[block, band, plane, lane] = 0.0


@subroutine
def _load_moments(moments: Array, d_moments: Array, row: int, own: Array, d_own: Array) -> bool:
    """Copy a row's, and tell whether the loss depends on any of the noise or the channel."""
    sources = False
    for plane in range(len(moments)):
        for band in range(len(own)):
            own[band, plane] = moments[plane, row, band]
            d_own[band, plane] = d_moments[plane, row, band]
            sources |= (plane >= layout.NOISE_PULL) & (d_own[band, plane] != 0)
    return sources


@subroutine
def _finish_row(sums: Array, d_frames: Array, d_likelihood: Array, row: int) -> None:
    """Add up the lanes, and leave ``sums`` zero for the next row."""
    for band in range(len(sums)):
        d_y = total(load(sums, (band, TO_Y)))
        d_mu_u = total(load(sums, (band, TO_MU_U)))
        d_frames[layout.NOISY, row, band] = d_y
        d_frames[layout.CHANNEL_MEAN, row, band] = d_mu_u
        d_frames[layout.NOISE_MEAN, row, band] = -d_y - d_mu_u  # Moving y, u and n together changes nothing.
        d_frames[layout.CHANNEL_VARIANCE, row, band] = total(load(sums, (band, TO_V_U)))
        d_frames[layout.NOISE_VARIANCE, row, band] = total(load(sums, (band, TO_V_N)))
        d_likelihood[layout.ERROR, band] += total(load(sums, (band, TO_ERROR)))
        d_likelihood[layout.PHASE, band] += total(load(sums, (band, TO_PHASE)))
        for plane in range(sums.shape[1]):
            store(sums, (band, plane), 0.0)


def backward_space(blocks: int, bands: int, iterations: int) -> tuple[tuple[Array, ...], ...]:
    trace = vectors(max(1, iterations - 1), 4, bands)
    own, d_own = np.zeros((2, bands, len(layout.Moments._fields)), np.float32)
    d_table = vectors(blocks, bands, 2)
    d_log_prior = vectors(blocks)
    d_direct = vectors(blocks)
    flow = vectors(bands, 5)
    sums = vectors(bands, 6)
    return (*shared_space(blocks, bands), trace, own), (d_own, d_table, d_log_prior, d_direct, flow, sums)


@lean_kernel
def backward_rows(
    rows: Array, arguments: Any, outputs: Any, d_outputs: Any, gradients: Any, order: Array, space: Any
) -> None:
    """Fill these rows of the frames' gradient, and add their share to the others."""
    frames, log_weights, speech, likelihood, coolness, _valid, shortlist, iterations, step, _keep_scores = arguments
    moments, tempered, untempered, _scores = outputs
    d_moments, d_tempered, d_untempered, d_scores = d_outputs
    d_frames, d_log_weights, d_speech, d_likelihood, d_coolness = gradients
    given, table, log_prior, opening, scratch, trace, own = space[0]
    d_own, d_table, d_log_prior, d_direct, flow, sums = space[1]
    listed = shortlist.shape[1] > 0
    last = trace[len(trace) - 1]
    for index in range(len(rows)):
        row = rows[index]
        new = listed or index == 0
        chosen = shortlist[row] if listed else order
        load_prior(table, log_prior, speech, log_weights, chosen, row, new)
        changed = load_row(given, frames, likelihood, row)
        sources = _load_moments(moments, d_moments, row, own, d_own)
        for slot in range(d_scores.shape[1]):
            d_direct[slot // WIDTH, slot % WIDTH] = d_scores[row, slot if listed else chosen[slot]]

        for block in range(len(table)):
            prior = table[block]
            if (changed or new) and iterations > 1:
                open_block(given, prior, step, scratch, opening[block])
            evidence = infer_block(given, prior, opening[block], iterations, step, scratch, trace, 0, 1)
            weight = weight_of(load(log_prior, block) + evidence * coolness - tempered[row])
            d_raw = weight_of(load(log_prior, block) + evidence - untempered[row]) * d_untempered[row]
            if total(weight - negative_magnitude(d_raw) - negative_magnitude(load(d_direct, block))) == 0:
                store(d_log_prior, block, 0.0)
                continue

            # Back through both softmaxes, to each component's log prior and log evidence.
            d_weighted = weight * loss_term(prior, last, own, d_own, sources)
            d_logit = d_weighted + weight * d_tempered[row]
            d_evidence = d_logit * coolness + d_raw + load(d_direct, block)
            store(d_log_prior, block, d_logit + d_raw)
            # d_weighted sums to zero over components, so centring the evidence only removes rounding.
            d_coolness[0] += total(d_weighted * (evidence - untempered[row]) + weight * evidence * d_tempered[row])

            undo_moments(prior, last, own, d_own, weight, d_evidence, d_table[block], flow)
            undo_last_pass(given, prior, last, flow, d_table[block], sums)
            for earlier in range(iterations - 2, -1, -1):
                work = trace[earlier - 1] if earlier else opening[block]
                undo_earlier_pass(given, prior, work, earlier == 0, step, flow, d_table[block], sums)

        _finish_row(sums, d_frames, d_likelihood, row)
        to_weights = d_log_weights[row % len(log_weights)]
        for slot in range(len(chosen)):
            to_weights[chosen[slot]] += d_log_prior[slot // WIDTH, slot % WIDTH]
        if listed or index % 256 == 255 or index == len(rows) - 1:  # Long sums go on in float64.
            _add_table(d_table, d_speech, chosen)
