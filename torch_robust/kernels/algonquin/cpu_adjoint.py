"""Back through the passes of one block, whose trace is at hand. Like ``cpu_blocks``, it works in short loops."""

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.cpu_blocks import EXPECTED, PRECISION, PULL, SHARE, SHIFT
from torch_robust.kernels.algonquin.cpu_tables import CHANNEL_VARIANCE, NOISE_VARIANCE, OBSERVED, PHASE
from torch_robust.kernels.algonquin.layout import MEAN, NOISE_PULL, SPEECH_MEAN, SPEECH_VARIANCE, VARIANCE
from torch_robust.kernels.runtime.compiling import inline, subroutine
from torch_robust.kernels.runtime.lanes import Array, Vector, accumulate, load, splat, stay_apart, store

next_shift_adjoint = inline(cell.next_shift_adjoint)
component_moments = inline(cell.component_moments)
moments_adjoint = inline(cell.moments_adjoint)
pass_adjoint = inline(cell.pass_adjoint)

TO_Y, TO_MU_U, TO_V_U, TO_V_N, TO_ERROR, TO_PHASE = range(6)  # Of `sums`, each lane's gradients for one row.
D_A, D_PULL, D_R, D_S, D_SHIFT = range(5)  # Of `flow`, the gradients that enter a pass, and the one that leaves it.


@inline
def _last_pass(prior: Array, work: Array, band: int) -> tuple[Vector, ...]:
    mu_x = load(prior, (band, MEAN))
    v_x = load(prior, (band, VARIANCE))
    return mu_x, v_x, load(work, (SHARE, band)), load(work, (PULL, band)), load(work, (PRECISION, band))


@subroutine
def loss_term(prior: Array, work: Array, moments: Array, d_moments: Array, sources: bool) -> Vector:
    """How much more each component gives the loss than the posterior average does.

    ``moments`` and their gradients are one row's, ``(bands, 8)``. ``sources`` tells whether noise or channel have any.
    """
    term = splat(0.0, prior)
    for band in range(len(moments)):
        # Rounded as in the forward pass, so that a component with all the weight gives exactly zero.
        values = component_moments(*_last_pass(prior, work, band))
        offset = values[SPEECH_MEAN] - moments[band, SPEECH_MEAN]
        spread = values[SPEECH_VARIANCE] + offset * offset
        part = (spread - moments[band, SPEECH_VARIANCE]) * d_moments[band, SPEECH_VARIANCE]
        term += part + offset * d_moments[band, SPEECH_MEAN]
    for band in range(len(moments) if sources else 0):
        values = component_moments(*_last_pass(prior, work, band))
        part = splat(0.0, prior)
        for plane in range(NOISE_PULL, len(values)):
            part += (values[plane] - moments[band, plane]) * d_moments[band, plane]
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
        mu_x, v_x, a, pull, precision = _last_pass(prior, work, band)
        d_mu_x, d_v_x, d_a, d_pull, d_r, d_s = moments_adjoint(
            mu_x, v_x, a, pull, precision, moments[band, SPEECH_MEAN], weight, d_moments[band], d_evidence
        )
        accumulate(d_prior, (band, MEAN), d_mu_x)
        accumulate(d_prior, (band, VARIANCE), d_v_x)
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
