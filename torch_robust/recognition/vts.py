"""Model-domain vector Taylor series: adapt the recogniser's Gaussians to each utterance's environment."""

from typing import NamedTuple

import torch
from einops import rearrange, repeat
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module, unrounded
from torch_robust._utils.padding import masked, prepare, time_mean
from torch_robust._utils.precision import full_precision
from torch_robust.environment.level import SpeechLevel
from torch_robust.environment.likelihood import interaction
from torch_robust.environment.noise import FrameNoise, QuietFramesNoise, audible
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.gaussian import positive
from torch_robust.mixtures.linalg import identity_like
from torch_robust.mixtures.values import Mixture
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.scores import state_scores


class Environment(NamedTuple):
    """One utterance's noise and channel, in the recogniser's static features (C of them)."""

    noise_mean: Tensor
    """``(batch, C)``; the noise's derivatives have mean zero."""
    noise_variance: Tensor
    """``(batch, derivatives + 1, C)``."""
    channel: Tensor
    """``(batch, C)``."""


class _Adapted(NamedTuple):
    """M Gaussians in one environment. With them last, operations run along long rows, not over tiny matrices."""

    means: Tensor
    """``(batch, order, C, M)``, as are the variances."""
    variances: Tensor
    to_speech: Tensor
    """``(batch, C, C, M)``: the Jacobian of the noisy static features in the clean ones."""


class _Statistics(NamedTuple):
    """Sums over the frames that each adapted Gaussian takes."""

    counts: Tensor
    """``(batch, 1, M)``."""
    residual: Tensor
    """``(batch, C, M)``: of the static features less their means."""
    scatter: Tensor
    """``(batch, order, C, M)``: of the squared differences."""


def _statistics(features: Tensor, on_path: Tensor, weights: Tensor, adapted: _Adapted) -> _Statistics:
    """``on_path``, ``(batch, time, S)``, gives each frame its state; ``weights`` are ``(batch, G, S)``."""
    means = adapted.means.flatten(1, 2)
    scorer = DiagonalScorer(Mixture(weights.flatten(1), means.mT, adapted.variances.flatten(1, 2).mT))
    joint = scorer.log_joint(features).unflatten(-1, weights.shape[1:])
    shares = (joint - joint.amax(-2, keepdim=True)).clamp_min(-30).exp()
    posteriors = (shares * (on_path[:, :, None] / shares.sum(-2, keepdim=True))).flatten(2)
    first, second, counts = (scorer.expand(features).mT @ posteriors).split(features.shape[-1], 1)
    offsets = means - scorer.centre.mT
    residual = (first - counts * offsets).view_as(adapted.means)
    scatter = (second - 2 * offsets * first + counts * offsets.square()).view_as(adapted.means)
    return _Statistics(counts, residual[:, 0], scatter)


class ModelVTS(Float32Module):
    """State scores from static and dynamic means and variances that are adapted to the noise and channel.

    The adaptation is that of Acero et al. (2000). ``estimate`` starts from the noise frames and the speech level,
    then alternates decoding with Gauss-Newton steps on the likelihood of the decoded states.

    Args:
        recognizer: Trained on clean speech without mean normalisation.
        noise_estimator: Picks the frames for the first guess; the quietest, unless given.
        exponent: See ``InteractionLikelihood``. Adding magnitudes fits the Gaussians' means better than powers.
        passes: Decodings that re-estimate the environment.
        steps: Gauss-Newton steps after each.
        pass_penalty: The insertion penalty in those decodings.
        channel_prior_variance: Of each channel coefficient but the gain, which is free.
        noise_prior_frames: Frames by which each noise variance is held at its last value.
        learnable: Give each state parameters that shift the noise's mean and scale its variance, to be trained by a
            sequence loss. The recogniser stays as it is, and without noise they have no effect.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> scorer = ModelVTS(Recognizer(["yes"], RecognizerFeatures(23, normalize=False)))
        >>> noisy = torch.randn(1, 50, 23)
        >>> scorer(noisy, environment=scorer.estimate(noisy)).shape
        torch.Size([1, 50, 13])
    """

    def __init__(
        self,
        recognizer: Recognizer,
        noise_estimator: FrameNoise | None = None,
        *,
        exponent: float = 0.5,
        passes: int = 2,
        steps: int = 2,
        pass_penalty: float = 20.0,
        channel_prior_variance: float = 0.1,
        noise_prior_frames: float = 5.0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if recognizer.features.normalize:
            raise ValueError("ModelVTS needs absolute levels: give it a recogniser whose features have normalize=False")
        self.recognizer = recognizer
        self.level = SpeechLevel()
        self.noise_estimator = QuietFramesNoise() if noise_estimator is None else noise_estimator
        if not isinstance(self.noise_estimator, FrameNoise):
            raise TypeError(f"ModelVTS needs an estimator that picks frames, got {type(noise_estimator).__name__}")
        self.exponent = checks.number("exponent", exponent, above=0)
        self.passes = checks.integer("passes", passes, 0)
        self.steps = checks.integer("steps", steps)
        self.pass_penalty = checks.number("pass_penalty", pass_penalty)
        self.channel_prior_variance = checks.number("channel_prior_variance", channel_prior_variance, above=0)
        self.noise_prior_frames = checks.number("noise_prior_frames", noise_prior_frames, above=0)
        self.learnable = checks.flag("learnable", learnable)
        if learnable:
            states, _, size = recognizer.means.shape
            self.noise_shifts = nn.Parameter(torch.zeros(states, recognizer.features.transform.shape[1]))
            self.log_noise_scales = nn.Parameter(torch.zeros(states, size))

    def _by_order(self, features: Tensor) -> Tensor:
        return features.unflatten(-1, (self.recognizer.features.derivatives + 1, -1))

    @unrounded
    def first_guess(self, noisy: Tensor, lengths: Tensor | None = None) -> Environment:
        """The noise of the chosen frames, and a flat channel at the speech's level."""
        noisy, valid = prepare("noisy", noisy, lengths)
        features = self.recognizer.features(noisy, lengths)
        chosen = self.noise_estimator.select(noisy, valid)
        mean = time_mean(features, chosen)
        variance = self._by_order(time_mean((features - mean).square(), chosen)[:, 0])
        orders = torch.arange(variance.shape[1], dtype=noisy.dtype, device=noisy.device)
        floor = self.noise_estimator.variance_floor * 0.1**orders
        flat = self.recognizer.features.transform.to(noisy.dtype).sum(0)
        return Environment(
            noise_mean=self._by_order(mean[:, 0])[:, 0],
            noise_variance=variance + floor[:, None],
            channel=self.level(noisy, lengths)[:, None] * flat,
        )

    def _adapt(self, environment: Environment, means: Tensor, variances: Tensor, learnt: bool = False) -> _Adapted:
        """Adapt ``(batch or 1, order, C, M)`` Gaussians. They must be all of them if the ``learnt`` changes apply."""
        noise_mean = environment.noise_mean[..., None]
        noise_variance = environment.noise_variance[..., None]
        if learnt:
            gaussians = self.recognizer.gaussians
            shifts = repeat(self.noise_shifts, "s c -> c (g s)", g=gaussians)
            scales = repeat(self._by_order(positive(self.log_noise_scales)), "s o c -> o c (g s)", g=gaussians)
            noise_mean = noise_mean + shifts.to(means.dtype)
            noise_variance = noise_variance * scales.to(means.dtype)
        transform = self.recognizer.features.transform.to(means.dtype)
        bands = transform @ means
        channel = transform @ environment.channel[..., None]
        noise = transform @ noise_mean
        # μ_y = g(μ_x + h, μ_n) for the static features, and J μ_x for their derivatives.
        static, _, share = interaction(bands[:, 0] + channel, noise, exponent=self.exponent)
        noisy_means = transform.T @ torch.cat([static[:, None], share[:, None] * bands[:, 1:]], 1)
        # J = C diag(share) Cᵀ
        outer = rearrange(transform[:, :, None] * transform[:, None], "band row column -> (row column) band")
        to_speech = rearrange(outer @ share, "b (row column) m -> b row column m", row=means.shape[2])
        # Σ_y = J Σ_x Jᵀ + (I - J) Σ_n (I - J)ᵀ. (I - J)² is J² off the diagonal, so the two share one sum.
        adapted = (1 - 2 * (transform.square().T @ share))[:, None] * noise_variance
        for column, source in zip(to_speech.square().unbind(1), (variances + noise_variance).unbind(2), strict=True):
            adapted = torch.addcmul(adapted, column[:, None], source[:, :, None])
        return _Adapted(noisy_means, adapted, to_speech)

    def _gaussians_last(self, moments: Tensor) -> Tensor:
        """``(batch, states, G, features)`` to ``(batch, order, C, M)``."""
        return rearrange(moments, "b s g (o c) -> b o c (g s)", o=self.recognizer.features.derivatives + 1).contiguous()

    @full_precision
    def forward(self, noisy: Tensor, lengths: Tensor | None = None, environment: Environment | None = None) -> Tensor:
        """Score a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            lengths: ``(batch,)`` frames, or None.
            environment: From ``estimate``; the first guess unless given.

        Returns:
            ``(batch, time, states)`` log scores.
        """
        noisy, valid = prepare("noisy", noisy, lengths)
        environment = self.first_guess(noisy, lengths) if environment is None else environment
        weights, means, variances = self.recognizer.mixtures(noisy.dtype)
        means, variances = (self._gaussians_last(part[None]) for part in (means, variances))
        adapted = self._adapt(environment, means, variances, self.learnable)
        means, variances = (rearrange(part, "b o c (g s) -> b s g (o c)", s=len(weights)) for part in adapted[:2])
        states = Mixture(weights, means, variances)
        return masked(state_scores(self.recognizer.features(noisy, lengths), states), valid)

    @unrounded
    @full_precision
    def reestimate(self, noisy: Tensor, states: Tensor, environment: Environment) -> Environment:
        """Raise the likelihood of ``(batch, time)`` decoded states, which are -1 in the padding."""
        noisy, valid = prepare("noisy", noisy, (states >= 0).sum(1))
        features = self.recognizer.features(noisy, valid.sum(1))
        weights, means, variances = self.recognizer.mixtures(noisy.dtype)
        # Only the states on the path matter: a few words' worth, however large the vocabulary.
        visited = noisy.new_zeros(len(noisy), len(weights)).scatter_(1, states.clamp_min(0), 1.0)
        kept = visited.topk(int(visited.sum(1).max())).indices
        on_path = (states[..., None] == kept[:, None]) & audible(noisy, valid)[..., None]
        weights = weights[kept].mT
        means = self._gaussians_last(means[kept])
        variances = self._gaussians_last(variances[kept])

        for _ in range(self.steps):
            adapted = self._adapt(environment, means, variances)
            statistics = _statistics(features, on_path, weights, adapted)
            noise_move, channel_move = self._mean_steps(environment, adapted, statistics)
            environment = Environment(
                noise_mean=environment.noise_mean + noise_move,
                noise_variance=self._noise_variance(environment, adapted, statistics),
                channel=environment.channel + channel_move,
            )
        return environment

    def _mean_steps(self, environment: Environment, adapted: _Adapted, statistics: _Statistics) -> tuple[Tensor, ...]:
        """One Gauss-Newton step for the noise's mean and the channel together."""
        identity = identity_like(adapted.to_speech[..., 0])
        jacobian = torch.cat([identity[..., None] - adapted.to_speech, adapted.to_speech], 1).flatten(2)
        variances = adapted.variances[:, 0]
        information = (jacobian * (statistics.counts / variances).flatten(1)[:, None]) @ jacobian.mT
        gradient = ((statistics.residual / variances).flatten(1)[:, None] @ jacobian.mT)[:, 0]

        # The prior holds the channel's shape and leaves its gain free.
        flat = nn.functional.normalize(self.recognizer.features.transform.to(variances.dtype).sum(0), dim=0)
        precision = (identity - flat[:, None] * flat) / self.channel_prior_variance
        gradient = gradient - torch.cat([torch.zeros_like(environment.channel), environment.channel @ precision], -1)
        information = information + torch.block_diag(torch.zeros_like(precision), precision)
        damped = information + identity_like(information)
        return torch.linalg.solve_ex(damped, gradient).result.chunk(2, -1)

    def _noise_variance(self, environment: Environment, adapted: _Adapted, statistics: _Statistics) -> Tensor:
        """After one Fisher scoring step."""
        to_noise = identity_like(adapted.to_speech[..., 0])[..., None] - adapted.to_speech
        reach = to_noise.square().flatten(2).mT
        counts = statistics.counts[:, None]
        slope = ((statistics.scatter / adapted.variances - counts) / adapted.variances).flatten(2) @ reach
        curvature = (counts / adapted.variances.square()).flatten(2) @ reach.square()
        old = environment.noise_variance
        growth = 1 + slope * old / (curvature * old.square() + self.noise_prior_frames)
        return old * growth.clamp(0.3, 3)

    @unrounded
    @torch.no_grad()
    def estimate(self, noisy: Tensor, lengths: Tensor | None = None) -> Environment:
        """The environment after all passes. It decodes, so unlike ``forward`` it waits for the device."""
        environment = self.first_guess(noisy, lengths)
        for _ in range(self.passes):
            scores = self(noisy, lengths, environment)
            _, states = self.recognizer.words.decode(scores, lengths, penalty=self.pass_penalty)
            environment = self.reestimate(noisy, states, environment)
        return environment
