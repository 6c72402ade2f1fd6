"""The module that owns a switching linear dynamical system."""

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.precision import safe_log, widened, widest
from torch_robust.mixtures.linalg import identity_like, safe_cholesky
from torch_robust.switching.params import SwitchingParams, checked_params
from torch_robust.switching.smoother import METHODS, SwitchingPosterior, slds_smooth

_FLOOR = 1e-12


class SwitchingLDS(Float32Module):
    """A learnable switching linear dynamical system (Mesot and Barber 2007).

    Probabilities are stored as logits and covariances as square roots, so they stay valid under any
    optimiser. A probability that starts at zero stays there.

    Args:
        params: The starting values.
        method, gaussians: See ``functional.slds_smooth``.

    Example:
        >>> from torch_robust import SwitchingParams
        >>> one = torch.ones(1, 1, 1)
        >>> model = SwitchingLDS(SwitchingParams(one[0, 0], one[0], 0 * one[0], one, one, 0.1 * one, one, one))
        >>> model(torch.randn(2, 20, 1)).log_likelihood.sum().backward()
        >>> model.dynamics.grad.shape
        torch.Size([1, 1, 1])
    """

    allowed: Tensor
    _float32_fields = ("log_likelihood",)

    def __init__(self, params: SwitchingParams, *, method: str = "ec", gaussians: int = 1) -> None:
        super().__init__()
        self.method = checks.choice("method", method, METHODS)
        self.gaussians = checks.integer("gaussians", gaussians)
        params = SwitchingParams(*(part.detach().clone() for part in checked_params(params)))
        probs = torch.cat([params.initial_probs[None], params.transition_probs])
        self.register_buffer("allowed", probs > 0)
        self.logits = nn.Parameter(safe_log(probs))  # The initial row, then the transitions.
        self.initial_means = nn.Parameter(params.initial_means)
        self.dynamics = nn.Parameter(params.dynamics)
        self.emissions = nn.Parameter(params.emissions)
        covariances = params.initial_covariances, params.dynamics_covariances, params.emission_covariances
        self.roots = nn.ParameterList(safe_cholesky(widest(part)).to(part.dtype) for part in covariances)

    def params(self) -> SwitchingParams:
        """The parameters as a differentiable value."""
        probs = widened(self.logits).masked_fill(~self.allowed, -torch.inf).softmax(-1)
        roots = (widest(root).tril() for root in self.roots)  # Autocast leaves float64 alone.
        initial, innovation, noise = ((root @ root.mT + _FLOOR * identity_like(root)).to(probs.dtype) for root in roots)
        return SwitchingParams(
            probs[0], probs[1:], self.initial_means, initial, self.dynamics, innovation, self.emissions, noise
        )

    def forward(self, observations: Tensor, lengths: Tensor | None = None) -> SwitchingPosterior:
        """Infer the switch states and the hidden vectors.

        Args:
            observations: ``(batch, time, V)``.
            lengths: ``(batch,)`` steps, or None.

        Returns:
            As ``functional.slds_smooth``.
        """
        return slds_smooth(observations, self.params(), lengths=lengths, method=self.method, gaussians=self.gaussians)
