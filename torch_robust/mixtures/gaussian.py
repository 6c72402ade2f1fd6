"""The module that owns and fits a Gaussian mixture."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import checks, processes
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.fitting import CleanSpeech
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import grouped, masked, prepare
from torch_robust._utils.precision import full_precision, require_float64, safe_log, widened, widest
from torch_robust._utils.products import with_full_products
from torch_robust._utils.spool import FrameBlocks
from torch_robust.mixtures import em
from torch_robust.mixtures.densities import DiagonalScorer, FullScorer
from torch_robust.mixtures.linalg import identity_like, safe_cholesky
from torch_robust.mixtures.values import FullMixture, Mixture, checked, checked_full

Frames = Tensor | Iterable[Tensor]

_SAMPLE = 20_000  # Frames that initialisation looks at.


def positive(logarithm: Tensor) -> Tensor:
    """``exp`` that stays finite and above zero wherever an optimiser takes its argument."""
    return widened(logarithm).clamp(-30, 20).exp()


class GaussianMixture(Float32Module):
    """A learnable mixture, fitted by streaming EM (Dempster, Laird and Rubin 1977) or by gradient.

    Args:
        components: K.
        dimensions: D.
        covariance: "diagonal" or "full".
        variance_floor: Added to every variance, so no step of EM or an optimiser takes one lower.

    Example:
        >>> frames = torch.cat([torch.randn(500, 1) - 5, torch.randn(500, 1) + 5])
        >>> mixture = GaussianMixture(2, 1)
        >>> history = mixture.fit(frames, iterations=5)
        >>> sorted(mixture.means.round().flatten().tolist())
        [-5.0, 5.0]
    """

    _unfitted_mean: float | None = None
    """Its first random mean, until it is fitted or loaded. Gradients show only in that this has moved."""

    def __init__(
        self, components: int, dimensions: int, *, covariance: str = "diagonal", variance_floor: float = 1e-3
    ) -> None:
        super().__init__()
        self.components = checks.integer("components", components)
        self.dimensions = checks.integer("dimensions", dimensions)
        self.covariance = checks.choice("covariance", covariance, ("diagonal", "full"))
        self.variance_floor = checks.number("variance_floor", variance_floor, above=0)
        self.logits = nn.Parameter(torch.zeros(components))
        means = torch.randn(components, dimensions, generator=torch.Generator().manual_seed(0))
        self.means = nn.Parameter(means)
        self._unfitted_mean = float(means[0, 0])
        # Above the floor: log variances, or a lower-triangular square root of the covariances.
        spread = (
            torch.eye(dimensions).repeat(components, 1, 1) if covariance == "full" else torch.zeros_like(self.means)
        )
        self.spread = nn.Parameter(spread)

    def extra_repr(self) -> str:
        return f"{self.components}, {self.dimensions}, {self.covariance}, variance_floor={self.variance_floor}"

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """Transformers loads a checkpoint through this."""
        super().register_parameter(name, param)
        if name == "means":
            self._unfitted_mean = None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        if f"{prefix}means" in state_dict:
            self._unfitted_mean = None

    def _require_fitted(self, mend: str) -> None:
        """Random means give plausible features that are hardly cleaner. Only training may start from them."""
        if self._unfitted_mean is None:
            return
        message = f"a GaussianMixture was never fitted, so its means are random; {mend}"
        if not torch.is_grad_enabled() or not self.means.requires_grad:
            checks.holds(self.means[0, 0] != self._unfitted_mean, message)
        elif not torch.compiler.is_compiling():
            warnings.warn(f"{message}, unless gradients are to train it from nothing", stacklevel=2)

    def mixture(self) -> Mixture:
        """The parameters as a differentiable value; of full covariances, their diagonals."""
        excess = widened(self.spread).tril().square().sum(-1) if self.covariance == "full" else positive(self.spread)
        return Mixture(widened(self.logits).softmax(0), widened(self.means), excess + self.variance_floor)

    def full_mixture(self) -> FullMixture:
        """The parameters as a differentiable value with full covariances."""
        weights, means, variances = self.mixture()
        if self.covariance == "diagonal":
            return FullMixture(weights, means, torch.diag_embed(variances))
        roots = widest(self.spread).tril()  # Autocast leaves float64 alone.
        covariances = roots @ roots.mT + self.variance_floor * identity_like(roots)
        return FullMixture(weights, means, covariances.to(means.dtype))

    @torch.no_grad()
    def assign(self, mixture: Mixture | FullMixture) -> "GaussianMixture":
        """Set the parameters from a value and return the module. Variances below the floor rise to it."""
        weights, means, spreads = mixture
        if means.shape != self.means.shape or weights.shape != self.logits.shape or spreads.shape[:2] != means.shape:
            raise ValueError(
                f"expected {self.components} components of {self.dimensions} dimensions, got weights "
                f"{tuple(weights.shape)}, means {tuple(means.shape)} and (co)variances {tuple(spreads.shape)}"
            )
        if means.is_meta:  # It has no values yet, and a checkpoint will give them.
            return self
        if self.covariance == "full":
            covariances = widest(spreads if spreads.dim() == 3 else torch.diag_embed(spreads))
            excess = covariances - self.variance_floor * identity_like(covariances)
            if torch.linalg.cholesky_ex(excess).info.any():
                values, vectors = torch.linalg.eigh(excess)
                excess = vectors * values.clamp_min(0)[:, None] @ vectors.mT
            self.spread.copy_(safe_cholesky(excess))
        else:
            variances = spreads.diagonal(dim1=1, dim2=2) if spreads.dim() == 3 else spreads
            self.spread.copy_((variances - self.variance_floor).clamp_min(1e-6 * self.variance_floor).log())
        self.logits.copy_(safe_log(weights))
        self.means.copy_(means)
        self._unfitted_mean = None
        return self

    @full_precision
    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Score a batch.

        Args:
            features: ``(batch, time, D)``.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The log density of each frame, ``(batch, time)``.
        """
        features, valid = prepare("features", features, lengths, self.dimensions)
        scorer: DiagonalScorer | FullScorer
        if self.covariance == "full":
            scorer = FullScorer(checked_full("mixture", self.full_mixture(), features.dtype))
            cost = self.means.numel()
        else:
            # Float64, because the expanded square cancels for narrow components far from the others.
            parts = checked("mixture", self.mixture(), features, shared=True)
            scorer = DiagonalScorer(Mixture(*(widest(part) for part in parts)))
            cost = 2 * self.components
        result = in_chunks(lambda frames: scorer.log_joint(frames).logsumexp(-1), features.flatten(0, 1), cost=cost)
        return masked(result.view_as(valid), valid).to(features.dtype)

    def _parts(self, frames: Frames) -> Iterator[Tensor]:
        for batch in [frames] if isinstance(frames, Tensor) else frames:
            checks.floating("frames", batch)
            if batch.dim() < 2 or batch.shape[-1] != self.dimensions:
                raise ValueError(f"frames must have shape (N, {self.dimensions}), got {tuple(batch.shape)}")
            yield from batch.detach().flatten(0, -2).split(1 << 16)

    def _batches(self, frames: Frames, check: bool = True) -> Iterator[Tensor]:
        """In the size that suits the device, whatever size they come in. The check waits for it."""
        for parts in grouped(self._parts(frames), len, self.means.device):
            batch = torch.cat(parts)
            if check and not batch.isfinite().all():
                raise ValueError("frames hold NaN or infinity; leave out padding and floor powers before the log")
            yield batch.to(self.means.device, widened(self.means).dtype)

    @with_full_products
    def initialize(self, frames: Frames, *, seed: int = 0) -> "GaussianMixture":
        """Place the components by k-means++ on a seeded sample of the frames, and return the module."""
        generator = torch.Generator().manual_seed(checks.integer("seed", seed, 0))
        sample = em.sample_frames(self._batches(frames), _SAMPLE, generator)
        if not len(sample):
            raise ValueError("there are no frames to fit the mixture to")
        return self.assign(em.initial_mixture(sample, self.components, self.variance_floor, generator))

    @torch.no_grad()
    @with_full_products
    def fit(
        self,
        frames: Frames,
        *,
        iterations: int = 20,
        seed: int = 0,
        warm_start: bool = False,
        shrinkage: float = 0.0,
        distributed: bool = False,
    ) -> Tensor:
        """Run EM.

        Args:
            frames: ``(N, D)``, or batches of that shape that can be read more than once.
            iterations: Of EM.
            seed: For ``initialize``.
            warm_start: Go on from the present parameters instead of calling ``initialize``.
            shrinkage: Frames of the pooled (co)variance that every component gets on top of its own.
            distributed: Sum the statistics over the process group, each process giving its own frames.

        Returns:
            The mean log-likelihood before each iteration, ``(iterations,)``.
        """
        require_float64("fitting a mixture", self.means.device)
        checks.integer("iterations", iterations)
        checks.number("shrinkage", shrinkage, minimum=0)
        if isinstance(frames, Iterator):
            raise TypeError("EM reads the frames once per iteration; pass a list or a DataLoader, not an iterator")
        if not warm_start:
            self.initialize(frames, seed=seed)
        mixture = self.full_mixture() if self.covariance == "full" else self.mixture()
        if distributed:
            parts = processes.gather([part.cpu() for part in mixture])[0]
            mixture = type(mixture)(*(part.to(self.means.device) for part in parts))
        history = []
        for iteration in range(iterations):
            batches = self._batches(frames, check=iteration == 0)
            with torch.autocast(self.means.device.type, enabled=False):
                statistics = em.accumulate(mixture, batches, full=self.covariance == "full")
            if distributed:
                processes.sum_in_place(statistics)
            if iteration == 0 and statistics.counts.sum() == 0:
                raise ValueError("there are no frames to fit the mixture to")
            history.append(statistics.log_likelihood / statistics.counts.sum())
            mixture = em.update(mixture.means, statistics, self.variance_floor, shrinkage)
        self.assign(mixture)
        return torch.stack(history)

    def fit_clean(self, speech: CleanSpeech) -> None:
        """In an experiment: fit the clean frames, each process its share."""

        def fit() -> None:
            share = FrameBlocks(speech.utterances, processes.rank(), processes.world_size())
            self.initialize(FrameBlocks(speech.utterances), seed=speech.seed)
            self.fit(share, warm_start=True, distributed=True)

        speech.fit_once(self, fit)


def diagonal_prior(speech: GaussianMixture | Mixture) -> GaussianMixture:
    """What a cleaner is given as its speech prior, as a module."""
    if isinstance(speech, Mixture) and speech.means.dim() == 2:
        return GaussianMixture(*speech.means.shape, variance_floor=1e-6).to(speech.means).assign(speech)
    if not isinstance(speech, GaussianMixture) or speech.covariance != "diagonal":
        raise TypeError(f"speech must be a diagonal GaussianMixture or a (K, D) Mixture, got {type(speech).__name__}")
    return speech
