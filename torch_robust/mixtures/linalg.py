"""The one safe Cholesky factorisation, and what is built on it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


def definite(matrices: Tensor) -> Tensor:
    """Mend ``(..., D, D)`` covariances that are singular, or indefinite by rounding.

    A matrix that factorises is left exact. The others have their diagonal raised by a share that
    follows the precision, because a fixed jitter vanishes in float32. The host never waits.
    """
    info = torch.finfo(matrices.dtype)
    with torch.no_grad():
        diagonal = matrices.diagonal(dim1=-2, dim2=-1).abs()
        scale = diagonal + info.eps**0.5 * diagonal.amax(-1, keepdim=True) + info.tiny**0.5
        jitter = torch.zeros_like(diagonal)
        for share in (8 * matrices.shape[-1] * info.eps, info.eps**0.25):
            failed = torch.linalg.cholesky_ex(matrices + torch.diag_embed(jitter)).info > 0
            jitter = torch.where(failed[..., None], share * scale, jitter)
    return matrices + torch.diag_embed(jitter)


@torch.no_grad()
def require_covariances(name: str, matrices: Tensor) -> None:
    """Refuse matrices that are further from positive semidefinite than rounding explains."""
    matrices = matrices.to(torch.promote_types(matrices.dtype, torch.float32))
    diagonal = matrices.diagonal(dim1=-2, dim2=-1).abs()
    slack = 1e-3 * (diagonal + 1e-3 * diagonal.amax(-1, keepdim=True)) + 1e-18
    failed = torch.linalg.cholesky_ex(matrices + torch.diag_embed(slack)).info
    checks.holds(failed == 0, f"{name} must be finite and positive semidefinite")


def safe_cholesky(matrices: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(definite(matrices)).L


def cholesky_solve(targets: Tensor, factors: Tensor) -> Tensor:
    """As ``torch.cholesky_solve``, which waits for the device when it hands a batch to MAGMA."""
    whitened = torch.linalg.solve_triangular(factors, targets, upper=False)
    return torch.linalg.solve_triangular(factors.mT, whitened, upper=True)


def affine(frames: Tensor, matrices: Tensor, offsets: Tensor) -> Tensor:
    """``(..., N, K, E)`` from ``(..., N, D)`` frames, under ``(..., K, E, D)`` matrices and ``(..., K, E)`` offsets."""
    maps = torch.cat([matrices, offsets[..., None]], -1).flatten(-3, -2)
    return (pad(frames, (0, 1), value=1.0) @ maps.mT).unflatten(-1, offsets.shape[-2:])


def invert_lower(factors: Tensor) -> Tensor:
    """Inverse Cholesky factors: the matrices that whiten."""
    return torch.linalg.solve_triangular(factors, identity_like(factors), upper=False)


def half_log_determinant(factors: Tensor) -> Tensor:
    return factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def pinned_factor(covariances: Tensor, pinned: Tensor) -> Tensor:
    """Cholesky factors of the rows and columns that the boolean ``(..., D)`` marks, with the identity elsewhere.

    Subsets of any size then share one batched shape. The covariances must be ``definite``.
    """
    kept = torch.where(pinned[..., :, None] & pinned[..., None, :], covariances, identity_like(covariances))
    return torch.linalg.cholesky_ex(kept).L
