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


def outputs_adjoint(
    a: "Cells",
    pull: "Cells",
    precision: "Cells",
    d_pull_u: "Cells",
    d_pull_n: "Cells",
    d_info_u: "Cells",
    d_info_n: "Cells",
    d_evidence: "Cells",
) -> "Cells":
    """From ``a pull``, ``b pull``, ``a² / S``, ``b² / S`` and the evidence to ``a``, ``pull``, r and S."""
    b = 1.0 - a
    d_a = (d_pull_u - d_pull_n) * pull + 2.0 * precision * (d_info_u * a - d_info_n * b)
    d_precision = d_info_u * a * a + d_info_n * b * b
    d_s = 0.5 * d_evidence * (pull * pull - precision) - d_precision * precision * precision
    d_pull = d_pull_u * a + d_pull_n * b
    d_r = 0.0 - d_evidence * pull
    return d_a, d_pull, d_r, d_s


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
