"""Back through the passes of one block, whose trace is at hand. Like ``cpu_blocks``, it works in short loops."""

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.cpu_blocks import EXPECTED, PRECISION, PULL, SHARE, SHIFT
from torch_robust.kernels.algonquin.cpu_tables import CHANNEL_VARIANCE, NOISE_VARIANCE, OBSERVED, PHASE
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
from torch_robust.kernels.runtime.compiling import inline, subroutine
from torch_robust.kernels.runtime.lanes import Array, Vector, accumulate, load, splat, stay_apart, store

next_shift_adjoint = inline(cell.next_shift_adjoint)
outputs_adjoint = inline(cell.outputs_adjoint)
pass_adjoint = inline(cell.pass_adjoint)

TO_Y, TO_MU_U, TO_V_U, TO_V_N, TO_ERROR, TO_PHASE = range(6)  # Of `sums`, each lane's gradients for one row.
D_A, D_PULL, D_R, D_S, D_SHIFT = range(5)  # Of `flow`, the gradients that enter a pass, and the one that leaves it.


@subroutine
def loss_term(prior: Array, work: Array, moments: Array, d_moments: Array, sources: bool) -> Vector:
    """How much more each component gives the loss than the posterior average does.

    ``moments`` and their gradients are one row's, ``(bands, 8)``. ``sources`` tells whether noise or channel have any.
    """
    term = splat(0.0, prior)
    for band in range(len(moments)):
        a = load(work, (SHARE, band))
        v_x = load(prior, (band, VARIANCE))
        # Rounded as in the forward pass, so that a component with all the weight gives exactly zero.
        p = a * load(work, (PULL, band))
        info = a * a * load(work, (PRECISION, band))
        offset = load(prior, (band, MEAN)) + v_x * p - moments[band, SPEECH_MEAN]
        spread = v_x * (1.0 - v_x * info) + offset * offset
        part = (spread - moments[band, SPEECH_VARIANCE]) * d_moments[band, SPEECH_VARIANCE]
        term += part + offset * d_moments[band, SPEECH_MEAN]
    for band in range(len(moments) if sources else 0):
        a = load(work, (SHARE, band))
        b = 1.0 - a
        p = a * load(work, (PULL, band))
        q = b * load(work, (PULL, band))
        precision = load(work, (PRECISION, band))
        part = (q - moments[band, NOISE_PULL]) * d_moments[band, NOISE_PULL]
        part += (q * q - moments[band, NOISE_SQUARE]) * d_moments[band, NOISE_SQUARE]
        part += (b * b * precision - moments[band, NOISE_INFORMATION]) * d_moments[band, NOISE_INFORMATION]
        part += (p - moments[band, CHANNEL_PULL]) * d_moments[band, CHANNEL_PULL]
        part += (p * p - moments[band, CHANNEL_SQUARE]) * d_moments[band, CHANNEL_SQUARE]
        part += (a * a * precision - moments[band, CHANNEL_INFORMATION]) * d_moments[band, CHANNEL_INFORMATION]
        term += part
    return term


@subroutine
def undo_moments(
    prior: Array, work: Array, moments: Array, d_moments: Array, weight: Vector, d_evidence: Vector,
    d_prior: Array, flow: Array,
) -> None:  # fmt: skip
    """From the moments and the evidence to what enters the last pass."""
    stay_apart()
    for band in range(len(moments)):
        v_x = load(prior, (band, VARIANCE))
        a = load(work, (SHARE, band))
        pull = load(work, (PULL, band))
        precision = load(work, (PRECISION, band))
        p = a * pull
        q = pull - p
        offset = load(prior, (band, MEAN)) + v_x * p - moments[band, SPEECH_MEAN]
        d_variance = weight * d_moments[band, SPEECH_VARIANCE]
        d_mean = weight * d_moments[band, SPEECH_MEAN] + 2.0 * d_variance * offset
        accumulate(d_prior, (band, MEAN), d_mean)
        accumulate(d_prior, (band, VARIANCE), d_mean * p + d_variance * (1.0 - 2.0 * v_x * a * a * precision))

        d_p = d_mean * v_x + weight * (d_moments[band, CHANNEL_PULL] + 2.0 * p * d_moments[band, CHANNEL_SQUARE])
        d_q = weight * (d_moments[band, NOISE_PULL] + 2.0 * q * d_moments[band, NOISE_SQUARE])
        d_info_u = weight * d_moments[band, CHANNEL_INFORMATION] - d_variance * v_x * v_x
        d_info_n = weight * d_moments[band, NOISE_INFORMATION]
        d_a, d_pull, d_r, d_s = outputs_adjoint(a, pull, precision, d_p, d_q, d_info_u, d_info_n, d_evidence)
        store(flow, (band, D_A), d_a)
        store(flow, (band, D_PULL), d_pull)
        store(flow, (band, D_R), d_r)
        store(flow, (band, D_S), d_s)


@inline
def _add_gradients(gradients: Vector, band: int, d_prior: Array, sums: Array) -> None:
    d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = gradients
    accumulate(d_prior, (band, MEAN), d_mu_u)
    accumulate(d_prior, (band, VARIANCE), d_v_u)
    accumulate(sums, (band, TO_Y), d_y)
    accumulate(sums, (band, TO_MU_U), d_mu_u)
    accumulate(sums, (band, TO_V_U), d_v_u)
    accumulate(sums, (band, TO_V_N), d_v_n)
    accumulate(sums, (band, TO_ERROR), d_error)
    accumulate(sums, (band, TO_PHASE), d_phase)


@subroutine
def undo_last_pass(given: Array, prior: Array, work: Array, flow: Array, d_prior: Array, sums: Array) -> None:
    stay_apart()
    for band in range(len(given)):
        d_shift, d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = pass_adjoint(
            load(work, (SHIFT, band)),
            load(work, (SHARE, band)),
            load(work, (PULL, band)),
            load(work, (PRECISION, band)),
            load(prior, (band, VARIANCE)) + given[band, CHANNEL_VARIANCE],
            given[band, NOISE_VARIANCE],
            given[band, PHASE],
            load(flow, (band, D_A)),
            load(flow, (band, D_PULL)),
            load(flow, (band, D_R)),
            load(flow, (band, D_S)),
        )
        store(flow, (band, D_SHIFT), d_shift)
        _add_gradients((d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase), band, d_prior, sums)


@subroutine
def undo_earlier_pass(
    given: Array, prior: Array, work: Array, opens: bool, step: float, flow: Array, d_prior: Array, sums: Array
) -> None:
    """Such a pass counts only through the next expansion point. If it ``opens``, ``work`` is the opening."""
    stay_apart()
    zero = splat(0.0, prior)
    for band in range(len(given)):
        a = load(work, (SHARE, band))
        precision = load(work, (PRECISION, band))
        if opens:
            shift = zero
            pull = (given[band, OBSERVED] - load(work, (EXPECTED, band))) * precision
        else:
            shift = load(work, (SHIFT, band))
            pull = load(work, (PULL, band))
        v_u = load(prior, (band, VARIANCE)) + given[band, CHANNEL_VARIANCE]
        v_n = given[band, NOISE_VARIANCE]
        d_a, d_pull, via_u, via_n, kept = next_shift_adjoint(load(flow, (band, D_SHIFT)), a, pull, v_u, v_n, step)
        d_shift, d_mu_u, d_y, d_v_u, d_v_n, d_error, d_phase = pass_adjoint(
            shift, a, pull, precision, v_u, v_n, given[band, PHASE], d_a, d_pull, zero, zero
        )
        store(flow, (band, D_SHIFT), d_shift + kept)
        _add_gradients((d_mu_u, d_y, d_v_u + via_u, d_v_n + via_n, d_error, d_phase), band, d_prior, sums)
