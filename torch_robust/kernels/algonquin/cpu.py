"""The CPU back end of the Algonquin op. Lanes run over speech components; a frame stays in cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.cpu_blocks import (
    ABSENT,
    CHANNEL_MEAN,
    CHANNEL_VARIANCE,
    MEAN,
    NOISE_MEAN,
    NOISE_VARIANCE,
    PRECISION,
    PULL,
    SHARE,
    SHIFT,
    VARIANCE,
    Y,
    infer_block,
    linearise,
    load_prior,
    tempered_softmax,
    weight_of,
)
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    Vector,
    accumulate,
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
)  # fmt: skip
from torch_robust.kernels.runtime.threads import share

next_shift_adjoint = inline(cell.next_shift_adjoint)
outputs_adjoint = inline(cell.outputs_adjoint)
pass_adjoint = inline(cell.pass_adjoint)


@kernel
def _forward(
    rows: Array, frames: Array, log_weights: Array, speech: Array, likelihood: Array, coolness: float,
    shortlist: Array, iterations: int, step: float, moments: Array, totals: Array, scores: Array,
) -> None:  # fmt: skip
    bands, width = frames.shape[2], shortlist.shape[1] or log_weights.shape[1]
    blocks = -(-width // WIDTH)
    table, trace = aligned((blocks, bands, 2, WIDTH), frames), aligned((blocks, bands, 4, WIDTH), frames)
    log_prior, evidence, weights = (
        aligned((blocks, WIDTH), frames),
        aligned((blocks, WIDTH), frames),
        aligned((blocks, WIDTH), frames),
    )
    zero = splat(0.0, table)
    for row in rows:
        load_prior(table, log_prior, speech, log_weights, shortlist, row, row == rows[0])
        for block in range(blocks):
            store(
                evidence,
                block,
                infer_block(frames, row, table, block, likelihood, iterations, step, trace, block, 0),
            )
        for slot in range(scores.shape[1]):
            scores[row, slot] = evidence[slot // WIDTH, slot % WIDTH]
        totals[row, 1] = tempered_softmax(log_prior, evidence, np.float32(1.0), weights)
        totals[row, 0] = tempered_softmax(log_prior, evidence, coolness, weights)

        for band in range(bands):
            first = within = pull_n = square_n = info_n = pull_u = square_u = info_u = zero
            for block in range(blocks):
                weight, v_x = load(weights, block), load(table, (block, band, VARIANCE))
                a, pull = load(trace, (block, band, SHARE)), load(trace, (block, band, PULL))
                precision, b = load(trace, (block, band, PRECISION)), 1.0 - a
                p, q, info = a * pull, b * pull, a * a * precision
                mean = load(table, (block, band, MEAN)) + v_x * p
                store(trace, (block, band, SHIFT), mean)
                first += weight * mean
                within += weight * v_x * (1.0 - v_x * info)
                pull_n += weight * q
                square_n += weight * q * q
                info_n += weight * (b * b * precision)
                pull_u += weight * p
                square_u += weight * p * p
                info_u += weight * info
            centre = total(first)
            for block in range(blocks):
                offset = load(trace, (block, band, SHIFT)) - centre
                within += load(weights, block) * offset * offset
            moments[0, row, band], moments[1, row, band] = centre, total(within)
            moments[2, row, band], moments[3, row, band] = total(pull_n), total(square_n)
            moments[4, row, band], moments[5, row, band] = total(info_n), total(pull_u)
            moments[6, row, band], moments[7, row, band] = total(square_u), total(info_u)


@inline
def _add_table(table: Array, speech: Array, chosen: Array) -> None:
    """The adjoint of ``_fill_table``. It leaves the table zero for the next frame."""
    for slot in range(len(chosen)):
        block, lane, component = slot // WIDTH, slot % WIDTH, np.uint64(chosen[slot])
        for band in range(speech.shape[2]):
            speech[MEAN, component, band] += table[block, band, MEAN, lane]
            speech[VARIANCE, component, band] += table[block, band, VARIANCE, lane]
    table[:] = 0.0


@inline
def _loss_term(table: Array, block: int, trace: Array, last: int, moments: Array, d_moments: Array, row: int) -> Vector:
    """How much more each component gives the loss than the posterior average does."""
    term = splat(0.0, table)
    for band in range(moments.shape[2]):
        a, pull = load(trace, (last, band, SHARE)), load(trace, (last, band, PULL))
        precision, v_x = load(trace, (last, band, PRECISION)), load(table, (block, band, VARIANCE))
        b = 1.0 - a
        p, q, info = a * pull, b * pull, a * a * precision
        mean = load(table, (block, band, MEAN)) + v_x * p
        offset = mean - moments[0, row, band]
        values = mean, v_x * (1.0 - v_x * info) + offset * offset, q, q * q, b * b * precision, p, p * p, info
        part = splat(0.0, table)
        for index in range(8):
            part += (values[index] - moments[index, row, band]) * d_moments[index, row, band]
        term += part
    return term


@kernel
def _backward(
    rows: Array, frames: Array, log_weights: Array, speech: Array, likelihood: Array, coolness: float,
    shortlist: Array, iterations: int, step: float, moments: Array, totals: Array,
    d_moments: Array, d_totals: Array, d_scores: Array, d_frames: Array,
) -> tuple[Array, Array, Array, float]:  # fmt: skip
    bands, width = frames.shape[2], shortlist.shape[1] or log_weights.shape[1]
    blocks, last = -(-width // WIDTH), iterations - 1
    table, d_table = aligned((blocks, bands, 2, WIDTH), frames), aligned((blocks, bands, 2, WIDTH), frames)
    log_prior, d_log_prior = aligned((blocks, WIDTH), frames), aligned((blocks, WIDTH), frames)
    trace, d_direct = aligned((iterations, bands, 4, WIDTH), frames), aligned((blocks, WIDTH), frames)
    sums = aligned((bands, 6, WIDTH), frames)  # Per lane: y, mean of u, v_u, v_n, error, phase.
    d_log_weights, d_speech = np.zeros(log_weights.shape), np.zeros(speech.shape)
    d_likelihood, d_coolness, everything = np.zeros(likelihood.shape), 0.0, np.arange(width)
    zero = splat(0.0, table)
    for count, row in enumerate(rows):
        load_prior(table, log_prior, speech, log_weights, shortlist, row, row == rows[0])
        for slot in range(d_scores.shape[1]):
            d_direct[slot // WIDTH, slot % WIDTH] = d_scores[row, slot]
        for block in range(blocks):
            evidence = infer_block(frames, row, table, block, likelihood, iterations, step, trace, 0, 1)
            weight = weight_of(load(log_prior, block) + evidence * coolness - totals[row, 0])
            d_untempered = weight_of(load(log_prior, block) + evidence - totals[row, 1]) * d_totals[row, 1]
            d_weighted = weight * _loss_term(table, block, trace, last, moments, d_moments, row)
            d_logit = d_weighted + weight * d_totals[row, 0]
            d_evidence = d_logit * coolness + d_untempered + load(d_direct, block)
            store(d_log_prior, block, d_logit + d_untempered)
            # d_weighted sums to zero over components, so centring the evidence only removes rounding.
            d_coolness += total(d_weighted * (evidence - totals[row, 1]) + weight * evidence * d_totals[row, 0])

            for band in range(bands):
                v_x, v_n = load(table, (block, band, VARIANCE)), frames[NOISE_VARIANCE, row, band]
                v_u, phase = v_x + frames[CHANNEL_VARIANCE, row, band], likelihood[1, band]
                a, pull = load(trace, (last, band, SHARE)), load(trace, (last, band, PULL))
                precision = load(trace, (last, band, PRECISION))
                p, q = a * pull, (1.0 - a) * pull
                offset = load(table, (block, band, MEAN)) + v_x * p - moments[0, row, band]
                d_variance = weight * d_moments[1, row, band]
                d_mean = weight * d_moments[0, row, band] + 2.0 * d_variance * offset
                d_v_x = d_mean * p + d_variance * (1.0 - 2.0 * v_x * a * a * precision)
                d_a, d_pull, d_r, d_s = outputs_adjoint(
                    a, pull, precision,
                    d_mean * v_x + weight * (d_moments[5, row, band] + 2.0 * p * d_moments[6, row, band]),
                    weight * (d_moments[2, row, band] + 2.0 * q * d_moments[3, row, band]),
                    weight * d_moments[7, row, band] - d_variance * v_x * v_x,
                    weight * d_moments[4, row, band],
                    d_evidence,
                )  # fmt: skip
                d_shift, d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = pass_adjoint(
                    load(trace, (last, band, SHIFT)),
                    a,
                    pull,
                    precision,
                    v_u,
                    v_n,
                    phase,
                    d_a,
                    d_pull,
                    d_r,
                    d_s,
                )
                for slot in range(last - 1, -1, -1):
                    a, pull = load(trace, (slot, band, SHARE)), load(trace, (slot, band, PULL))
                    d_a, d_pull, via_u, via_n, kept = next_shift_adjoint(d_shift, a, pull, v_u, v_n, step)
                    more = pass_adjoint(
                        load(trace, (slot, band, SHIFT)), a, pull, load(trace, (slot, band, PRECISION)),
                        v_u, v_n, phase, d_a, d_pull, zero, zero,
                    )  # fmt: skip
                    d_shift, d_mu_u, d_y = more[0] + kept, d_mu_u + more[1], d_y + more[2]
                    d_v_u, d_v_n = d_v_u + more[3] + via_u, d_v_n + more[4] + via_n
                    d_error, d_phase = d_error + more[5], d_phase + more[6]
                accumulate(d_table, (block, band, MEAN), d_mean + d_mu_u)
                accumulate(d_table, (block, band, VARIANCE), d_v_x + d_v_u)
                parts = d_y, d_mu_u, d_v_u, d_v_n, d_error, d_phase
                for index in range(6):
                    accumulate(sums, (band, index), parts[index])

        for band in range(bands):
            to_y, to_mu_u = total(load(sums, (band, 0))), total(load(sums, (band, 1)))
            d_frames[Y, row, band], d_frames[CHANNEL_MEAN, row, band] = to_y, to_mu_u
            d_frames[NOISE_MEAN, row, band] = -to_y - to_mu_u  # Moving y, u and n together changes nothing.
            d_frames[CHANNEL_VARIANCE, row, band] = total(load(sums, (band, 2)))
            d_frames[NOISE_VARIANCE, row, band] = total(load(sums, (band, 3)))
            d_likelihood[0, band] += total(load(sums, (band, 4)))
            d_likelihood[1, band] += total(load(sums, (band, 5)))
        sums[:] = 0.0
        chosen, to_weights = (
            shortlist[row] if shortlist.shape[1] else everything,
            d_log_weights[row % len(log_weights)],
        )
        for slot in range(width):
            to_weights[chosen[slot]] += d_log_prior[slot // WIDTH, slot % WIDTH]
        if shortlist.shape[1] or count % 256 == 255 or row == rows[-1]:  # Long sums go on in float64.
            _add_table(d_table, d_speech, chosen)
    return d_log_weights, d_speech, d_likelihood, d_coolness


@inline
def _pick_best(logits: Array, count: int, chosen: Array) -> None:
    """Indices of the ``count`` largest logits, by bisection on a threshold: no sort, few branches."""
    high, low = splat(-np.inf, logits), splat(np.inf, logits)
    for block in range(len(logits)):
        high = maximum(high, load(logits, block))
        low = minimum(low, where_greater(load(logits, block), ABSENT / 2, load(logits, block), np.inf))
    upper, lower = largest(high), -largest(0.0 - low) - np.float32(1.0)
    for _ in range(40):
        middle, above = np.float32(0.5) * (upper + lower), splat(0.0, logits)
        for block in range(len(logits)):
            above += where_greater(load(logits, block), middle, 1.0, 0.0)
        if total(above) <= count:
            upper = middle
            if total(above) == count:
                break
        else:
            lower = middle
    flat, found = logits.reshape(-1), 0
    for component in range(len(flat)):
        chosen[found] = component
        found += flat[component] > upper
    for component in range(len(flat)):  # Ties at the threshold, or NaN.
        if found == count:
            break
        chosen[found] = component
        found += not (flat[component] > upper or flat[component] < lower)


@kernel
def _shortlist(
    rows: Array, frames: Array, log_weights: Array, speech: Array, likelihood: Array, coolness: float,
    shortlist: Array,
) -> None:  # fmt: skip
    bands, blocks, count = frames.shape[2], -(-log_weights.shape[1] // WIDTH), shortlist.shape[1]
    table, noisy_model = (
        aligned((blocks, bands, 2, WIDTH), frames),
        aligned((blocks, bands, 2, WIDTH), frames),
    )
    log_prior, offsets, logits = (
        aligned((blocks, WIDTH), frames),
        aligned((blocks, WIDTH), frames),
        aligned((blocks, WIDTH), frames),
    )
    unlisted = np.zeros((0, 0), np.int64)
    chosen, zero, previous = np.zeros(count + 1, np.int64), splat(0.0, table), -1
    for row in rows:
        load_prior(table, log_prior, speech, log_weights, unlisted, row, previous < 0)
        changed = previous < 0
        for plane in range(NOISE_MEAN, CHANNEL_VARIANCE + 1):
            for band in range(bands):
                changed |= frames[plane, row, band] != frames[plane, max(previous, 0), band]
        previous = row
        for block in range(blocks):
            if changed:  # The first pass depends on the environment alone, so its model is kept.
                product, exponents = splat(1.0, table), zero
                for band in range(bands):
                    _a, residual, variance, _v_u = linearise(frames, row, band, table, block, likelihood, zero)
                    store(noisy_model, (block, band, MEAN), frames[Y, row, band] - residual)
                    store(noisy_model, (block, band, VARIANCE), 1.0 / variance)
                    product, exponent = split_exponent(product * variance)
                    exponents += exponent
                store(offsets, block, log_of_parts(product, exponents))
            distance = load(offsets, block)
            for band in range(bands):
                residual = frames[Y, row, band] - load(noisy_model, (block, band, MEAN))
                distance += residual * residual * load(noisy_model, (block, band, VARIANCE))
            store(logits, block, load(log_prior, block) - 0.5 * distance * coolness)
        _pick_best(logits, count, chosen)
        for slot in range(count):
            shortlist[row, slot] = min(chosen[slot], log_weights.shape[1] - 1)


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


def _model(inputs: tuple[Tensor, ...]) -> tuple[Any, ...]:
    *arrays, coolness = inputs
    return *_arrays(*arrays), np.float32(coolness.item())


def _listed(shortlist: Tensor | None) -> np.ndarray:
    return np.zeros((0, 0), np.int64) if shortlist is None else _arrays(shortlist)[0]


def forward(
    inputs: tuple[Tensor, ...], valid: Tensor, shortlist: Tensor | None, iterations: int, step: float,
    outputs: tuple[Tensor, ...],
) -> None:  # fmt: skip
    arguments = (*_model(inputs), _listed(shortlist), iterations, np.float32(step), *_arrays(*outputs))
    share(lambda rows: _forward(rows, *arguments), np.flatnonzero(valid.numpy()), inputs[2][0].numel())


def backward(
    inputs: tuple[Tensor, ...], valid: Tensor, shortlist: Tensor | None, iterations: int, step: float,
    saved: tuple[Tensor, ...],
) -> tuple[Tensor, ...]:  # fmt: skip
    d_frames = inputs[0].new_zeros(inputs[0].shape)
    arguments = (
        *_model(inputs),
        _listed(shortlist),
        iterations,
        np.float32(step),
        *_arrays(*saved, d_frames),
    )
    parts = share(lambda rows: _backward(rows, *arguments), np.flatnonzero(valid.numpy()), inputs[2][0].numel())
    sums = (np.asarray(sum(terms), np.float32) for terms in zip(*parts, strict=True))
    return d_frames, *map(torch.from_numpy, sums)


def select(inputs: tuple[Tensor, ...], valid: Tensor, count: int) -> Tensor:
    shortlist = valid.new_zeros(len(valid), count, dtype=torch.int64)
    arguments = (*_model(inputs), shortlist.numpy())
    share(lambda rows: _shortlist(rows, *arguments), np.flatnonzero(valid.numpy()), inputs[2][0].numel())
    return shortlist
