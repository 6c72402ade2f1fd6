"""One Algonquin pass for one band of one component, and its adjoint.

These functions are plain arithmetic, so the reference, Numba and Triton all run this one copy.
Speech plus channel (u) and noise (n) meet only through their difference, so the whole state of the
iteration is ``shift``: how far the expansion point of u - n has moved from the prior means.

    a = dy/du = sigmoid(u - n)      b = dy/dn = 1 - a
    precision = 1 / S               pull = r / S, with r the residual and S its variance

A ``d_`` prefix marks the gradient of the loss with respect to that quantity. Equation numbers are those of
Kristjansson (2002).
"""

from typing import Any

Cells = Any  # A tensor, vector or tile. Quoted below, because Triton would look a bare name up.


def residual_variance(a: "Cells", v_u: "Cells", v_n: "Cells", error: "Cells", phase: "Cells") -> "Cells":
    """S = a² v_u + b² v_n + Psi + 4 a b psi, whose last two terms are the variances of (5.25) and (5.34)."""
    b = 1.0 - a
    return a * (a * v_u + 4.0 * phase * b) + (b * b * v_n + error)


def next_shift(shift: "Cells", a: "Cells", pull: "Cells", v_u: "Cells", v_n: "Cells", step: "Cells") -> "Cells":
    """(8.20): expand next at the posterior means, mu_u + v_u a r / S and mu_n + v_n b r / S."""
    return shift + step * ((v_u * a - v_n * (1.0 - a)) * pull - shift)


def next_shift_adjoint(
    d_next: "Cells", a: "Cells", pull: "Cells", v_u: "Cells", v_n: "Cells", step: "Cells"
) -> "Cells":
    """Gradients for ``a``, ``pull``, ``v_u``, ``v_n`` and ``shift``."""
    d_move = d_next * step
    d_gain = d_move * pull
    b = 1.0 - a
    d_a = d_gain * (v_u + v_n)
    d_pull = d_move * (v_u * a - v_n * b)
    d_v_u = d_gain * a
    d_v_n = 0.0 - d_gain * b
    d_shift = d_next - d_move
    return d_a, d_pull, d_v_u, d_v_n, d_shift


def component_moments(mu_x: "Cells", v_x: "Cells", a: "Cells", pull: "Cells", precision: "Cells") -> "Cells":
    """(8.15), (8.16): one component's part in each of the ``layout.Moments``, from its last pass."""
    b = 1.0 - a
    pull_u = a * pull
    pull_n = b * pull
    info_u = a * a * precision
    info_n = b * b * precision
    variance = v_x * (1.0 - v_x * info_u)
    return mu_x + v_x * pull_u, variance, pull_n, pull_n * pull_n, info_n, pull_u, pull_u * pull_u, info_u


def moments_adjoint(
    mu_x: "Cells", v_x: "Cells", a: "Cells", pull: "Cells", precision: "Cells", mean: "Cells", weight: "Cells",
    d_averages: "Cells", d_evidence: "Cells",
) -> "Cells":  # fmt: skip
    """From the evidence and the averaged ``Moments``, whose first is ``mean``, to mu_x, v_x, a, the pull, r and S."""
    of_mean, of_variance, of_pull_n, of_square_n, of_info_n, of_pull_u, of_square_u, of_info_u = d_averages
    b = 1.0 - a
    pull_u = a * pull
    d_spread = weight * of_variance
    d_mean = weight * of_mean + 2.0 * d_spread * (mu_x + v_x * pull_u - mean)
    d_pull_u = weight * (of_pull_u + 2.0 * pull_u * of_square_u) + d_mean * v_x
    d_pull_n = weight * (of_pull_n + 2.0 * (b * pull) * of_square_n)
    d_info_u = weight * of_info_u - d_spread * v_x * v_x
    d_info_n = weight * of_info_n
    d_v_x = d_mean * pull_u + d_spread * (1.0 - 2.0 * v_x * (a * a * precision))

    d_a = (d_pull_u - d_pull_n) * pull + 2.0 * precision * (d_info_u * a - d_info_n * b)
    d_precision = d_info_u * a * a + d_info_n * b * b
    d_s = 0.5 * d_evidence * (pull * pull - precision) - d_precision * precision * precision
    d_pull = d_pull_u * a + d_pull_n * b
    d_r = 0.0 - d_evidence * pull
    return d_mean, d_v_x, d_a, d_pull, d_r, d_s


def pass_adjoint(
    shift: "Cells", a: "Cells", pull: "Cells", precision: "Cells", v_u: "Cells", v_n: "Cells", phase: "Cells",
    d_a: "Cells", d_pull: "Cells", d_r: "Cells", d_s: "Cells",
) -> "Cells":  # fmt: skip
    """Gradients for ``shift``, the prior mean of u, the observation, ``v_u``, ``v_n``, error and phase."""
    b = 1.0 - a
    d_r = d_r + d_pull * precision
    d_s = d_s - d_pull * precision * pull
    d_a = d_a + d_r * shift + 2.0 * d_s * (a * v_u - b * v_n + 4.0 * phase * (0.5 - a))
    d_shift = d_a * a * b
    d_mu_u = d_shift - d_r * a
    d_v_u = d_s * a * a
    d_v_n = d_s * b * b
    d_phase = 4.0 * d_s * a * b
    return d_shift, d_mu_u, d_r, d_v_u, d_v_n, d_s, d_phase
