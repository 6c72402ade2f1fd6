"""The backward pass on the CPU. It runs each block forward again, keeping every pass, and then unwinds them."""

from typing import Any

import numpy as np

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.cpu_blocks import (
    PRECISION,
    PULL,
    SHARE,
    SHIFT,
    infer_block,
    load_prior,
    weight_of,
)
from torch_robust.kernels.algonquin.layout import (
    CHANNEL_INFORMATION,
    CHANNEL_MEAN,
    CHANNEL_PULL,
    CHANNEL_SQUARE,
    CHANNEL_VARIANCE,
    ERROR,
    MEAN,
    NOISE_INFORMATION,
    NOISE_MEAN,
    NOISE_PULL,
    NOISE_SQUARE,
    NOISE_VARIANCE,
    NOISY,
    PHASE,
    SPEECH_MEAN,
    SPEECH_VARIANCE,
    VARIANCE,
)
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    Vector,
    accumulate,
    aligned,
    inline,
    kernel,
    load,
    splat,
    store,
    total,
)

next_shift_adjoint = inline(cell.next_shift_adjoint)
outputs_adjoint = inline(cell.outputs_adjoint)
pass_adjoint = inline(cell.pass_adjoint)

TO_Y, TO_MU_U, TO_V_U, TO_V_N, TO_ERROR, TO_PHASE = range(6)  # Planes of `sums`, each lane's gradients for one row.


@inline
def _add_table(table: Array, speech: Array, chosen: Array) -> None:
    """The adjoint of ``_fill_table``. It leaves the table zero for the next frame."""
    for slot in range(len(chosen)):
        block = slot // WIDTH
        lane = slot % WIDTH
        component = np.uint64(chosen[slot])
        for band in range(speech.shape[2]):
            speech[MEAN, component, band] += table[block, band, MEAN, lane]
            speech[VARIANCE, component, band] += table[block, band, VARIANCE, lane]
    table[:] = 0.0


@inline
def _excess(value: Vector, moments: Array, d_moments: Array, place: tuple[int, int, int]) -> Vector:
    return (value - moments[place]) * d_moments[place]


@inline
def _loss_term(table: Array, block: int, trace: Array, last: int, moments: Array, d_moments: Array, row: int) -> Vector:
    """How much more each component gives the loss than the posterior average does."""
    term = splat(0.0, table)
    for band in range(moments.shape[2]):
        a = load(trace, (last, band, SHARE))
        pull = load(trace, (last, band, PULL))
        precision = load(trace, (last, band, PRECISION))
        v_x = load(table, (block, band, VARIANCE))
        b = 1.0 - a
        p = a * pull
        q = b * pull
        info = a * a * precision
        mean = load(table, (block, band, MEAN)) + v_x * p
        offset = mean - moments[SPEECH_MEAN, row, band]
        spread = v_x * (1.0 - v_x * info) + offset * offset
        part = _excess(mean, moments, d_moments, (SPEECH_MEAN, row, band))
        part += _excess(spread, moments, d_moments, (SPEECH_VARIANCE, row, band))
        part += _excess(q, moments, d_moments, (NOISE_PULL, row, band))
        part += _excess(q * q, moments, d_moments, (NOISE_SQUARE, row, band))
        part += _excess(b * b * precision, moments, d_moments, (NOISE_INFORMATION, row, band))
        part += _excess(p, moments, d_moments, (CHANNEL_PULL, row, band))
        part += _excess(p * p, moments, d_moments, (CHANNEL_SQUARE, row, band))
        part += _excess(info, moments, d_moments, (CHANNEL_INFORMATION, row, band))
        term += part
    return term


@inline
def _finish_row(sums: Array, d_frames: Array, d_likelihood: Array, row: int) -> None:
    """Add up the lanes, and leave ``sums`` zero for the next row."""
    for band in range(len(sums)):
        d_y = total(load(sums, (band, TO_Y)))
        d_mu_u = total(load(sums, (band, TO_MU_U)))
        d_frames[NOISY, row, band] = d_y
        d_frames[CHANNEL_MEAN, row, band] = d_mu_u
        d_frames[NOISE_MEAN, row, band] = -d_y - d_mu_u  # Moving y, u and n together changes nothing.
        d_frames[CHANNEL_VARIANCE, row, band] = total(load(sums, (band, TO_V_U)))
        d_frames[NOISE_VARIANCE, row, band] = total(load(sums, (band, TO_V_N)))
        d_likelihood[ERROR, band] += total(load(sums, (band, TO_ERROR)))
        d_likelihood[PHASE, band] += total(load(sums, (band, TO_PHASE)))
    sums[:] = 0.0


@kernel
def backward_rows(
    rows: Array, arguments: Any, outputs: Any, d_outputs: Any, d_frames: Array
) -> tuple[Array, Array, Array, float]:
    """Fill these rows of ``d_frames``, and return their share of the other gradients."""
    frames, log_weights, speech, likelihood, coolness, _valid, shortlist, iterations, step, _keep_scores = arguments
    moments, tempered, untempered, _scores = outputs
    d_moments, d_tempered, d_untempered, d_scores = d_outputs
    bands = frames.shape[2]
    width = shortlist.shape[1] or log_weights.shape[1]
    blocks = -(-width // WIDTH)
    last = iterations - 1
    table = aligned((blocks, bands, 2, WIDTH), frames)
    d_table = aligned((blocks, bands, 2, WIDTH), frames)
    log_prior = aligned((blocks, WIDTH), frames)
    d_log_prior = aligned((blocks, WIDTH), frames)
    d_direct = aligned((blocks, WIDTH), frames)
    trace = aligned((iterations, bands, 4, WIDTH), frames)
    sums = aligned((bands, 6, WIDTH), frames)
    d_log_weights = np.zeros(log_weights.shape)
    d_speech = np.zeros(speech.shape)
    d_likelihood = np.zeros(likelihood.shape)
    d_coolness = 0.0
    everything = np.arange(width)
    zero = splat(0.0, table)
    for count, row in enumerate(rows):
        load_prior(table, log_prior, speech, log_weights, shortlist, row, row == rows[0])
        for slot in range(d_scores.shape[1]):
            d_direct[slot // WIDTH, slot % WIDTH] = d_scores[row, slot]
        for block in range(blocks):
            # Back through both softmaxes, to each component's log prior and log evidence.
            evidence = infer_block(frames, row, table, block, likelihood, iterations, step, trace, 0, 1)
            weight = weight_of(load(log_prior, block) + evidence * coolness - tempered[row])
            d_raw = weight_of(load(log_prior, block) + evidence - untempered[row]) * d_untempered[row]
            d_weighted = weight * _loss_term(table, block, trace, last, moments, d_moments, row)
            d_logit = d_weighted + weight * d_tempered[row]
            d_evidence = d_logit * coolness + d_raw + load(d_direct, block)
            store(d_log_prior, block, d_logit + d_raw)
            # d_weighted sums to zero over components, so centring the evidence only removes rounding.
            d_coolness += total(d_weighted * (evidence - untempered[row]) + weight * evidence * d_tempered[row])

            for band in range(bands):
                v_x = load(table, (block, band, VARIANCE))
                v_u = v_x + frames[CHANNEL_VARIANCE, row, band]
                v_n = frames[NOISE_VARIANCE, row, band]
                phase = likelihood[PHASE, band]
                shift = load(trace, (last, band, SHIFT))
                a = load(trace, (last, band, SHARE))
                pull = load(trace, (last, band, PULL))
                precision = load(trace, (last, band, PRECISION))
                p = a * pull
                q = (1.0 - a) * pull

                # Back through the moments and the last pass.
                offset = load(table, (block, band, MEAN)) + v_x * p - moments[SPEECH_MEAN, row, band]
                d_variance = weight * d_moments[SPEECH_VARIANCE, row, band]
                d_mean = weight * d_moments[SPEECH_MEAN, row, band] + 2.0 * d_variance * offset
                d_v_x = d_mean * p + d_variance * (1.0 - 2.0 * v_x * a * a * precision)
                d_channel = d_moments[CHANNEL_PULL, row, band] + 2.0 * p * d_moments[CHANNEL_SQUARE, row, band]
                d_p = d_mean * v_x + weight * d_channel
                d_q = weight * (d_moments[NOISE_PULL, row, band] + 2.0 * q * d_moments[NOISE_SQUARE, row, band])
                d_info_u = weight * d_moments[CHANNEL_INFORMATION, row, band] - d_variance * v_x * v_x
                d_info_n = weight * d_moments[NOISE_INFORMATION, row, band]
                d_a, d_pull, d_r, d_s = outputs_adjoint(a, pull, precision, d_p, d_q, d_info_u, d_info_n, d_evidence)
                d_shift, d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = pass_adjoint(
                    shift, a, pull, precision, v_u, v_n, phase, d_a, d_pull, d_r, d_s
                )

                # The earlier passes count only through the expansion point.
                for slot in range(last - 1, -1, -1):
                    shift = load(trace, (slot, band, SHIFT))
                    a = load(trace, (slot, band, SHARE))
                    pull = load(trace, (slot, band, PULL))
                    precision = load(trace, (slot, band, PRECISION))
                    d_a, d_pull, via_u, via_n, kept = next_shift_adjoint(d_shift, a, pull, v_u, v_n, step)
                    to_shift, to_mu_u, to_y, to_v_u, to_v_n, to_error, to_phase = pass_adjoint(
                        shift, a, pull, precision, v_u, v_n, phase, d_a, d_pull, zero, zero
                    )
                    d_shift = to_shift + kept
                    d_mu_u += to_mu_u
                    d_y += to_y
                    d_v_u = d_v_u + to_v_u + via_u
                    d_v_n = d_v_n + to_v_n + via_n
                    d_error += to_error
                    d_phase += to_phase

                accumulate(d_table, (block, band, MEAN), d_mean + d_mu_u)
                accumulate(d_table, (block, band, VARIANCE), d_v_x + d_v_u)
                accumulate(sums, (band, TO_Y), d_y)
                accumulate(sums, (band, TO_MU_U), d_mu_u)
                accumulate(sums, (band, TO_V_U), d_v_u)
                accumulate(sums, (band, TO_V_N), d_v_n)
                accumulate(sums, (band, TO_ERROR), d_error)
                accumulate(sums, (band, TO_PHASE), d_phase)

        _finish_row(sums, d_frames, d_likelihood, row)
        chosen = shortlist[row] if shortlist.shape[1] else everything
        to_weights = d_log_weights[row % len(log_weights)]
        for slot in range(width):
            to_weights[chosen[slot]] += d_log_prior[slot // WIDTH, slot % WIDTH]
        if shortlist.shape[1] or count % 256 == 255 or row == rows[-1]:  # Long sums go on in float64.
            _add_table(d_table, d_speech, chosen)
    return d_log_weights, d_speech, d_likelihood, d_coolness
