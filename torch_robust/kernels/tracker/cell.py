"""The tracker's update for one band, and its adjoint, as plain arithmetic that torch and Triton both run."""

from torch_robust.kernels.algonquin.cell import Cells


def noise_moments(variance: "Cells", pull: "Cells", square: "Cells", information: "Cells") -> "Cells":
    """The first and second moment of one frame's noise about its prior mean; see ``SourceEvidence.posterior``."""
    offset = variance * pull
    spread = variance + variance * variance * (square - pull * pull - information)
    return offset, offset * offset + spread * (spread > 0)


def noise_moments_adjoint(
    variance: "Cells", pull: "Cells", square: "Cells", information: "Cells", d_first: "Cells", d_second: "Cells"
) -> "Cells":
    """Gradients for ``variance``, ``pull`` and ``square``. That for ``information`` is minus the last."""
    change = square - pull * pull - information
    d_spread = d_second * (variance + variance * variance * change > 0)
    d_offset = d_first + 2.0 * d_second * variance * pull
    d_square = d_spread * variance * variance
    d_variance = d_offset * pull + d_spread * (1.0 + 2.0 * variance * change)
    return d_variance, d_offset * variance - 2.0 * d_square * pull, d_square


def update(
    variance: "Cells", frames: "Cells", first: "Cells", second: "Cells", kept: "Cells", floor: "Cells"
) -> "Cells":
    """The mean's move and the new variance: (11) of Kristjansson et al. (2001), with the share ``kept`` of the past."""
    weight = (1.0 - kept) / (frames + (frames == 0))
    move = weight * first
    blended = kept * variance + weight * second - move * move
    return move, blended + (floor - blended) * (blended < floor) * (frames > 0)


def update_adjoint(
    variance: "Cells", frames: "Cells", first: "Cells", second: "Cells", kept: "Cells", floor: "Cells", d_move: "Cells",
    d_new: "Cells",
) -> "Cells":  # fmt: skip
    """Gradients for ``variance``, ``first`` and ``second``."""
    weight = (1.0 - kept) / (frames + (frames == 0))
    move = weight * first
    blended = kept * variance + weight * second - move * move
    d_blended = d_new - d_new * (blended < floor) * (frames > 0)
    return d_blended * kept, weight * (d_move - 2.0 * d_blended * move), d_blended * weight
