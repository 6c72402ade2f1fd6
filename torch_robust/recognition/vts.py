"""Model-domain vector Taylor series: adapt the recogniser's Gaussians to each utterance's environment."""

from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare, time_mean
from torch_robust._utils.precision import full_precision
from torch_robust.environment.level import SpeechLevel
from torch_robust.environment.likelihood import interaction
from torch_robust.environment.noise import FrameNoise, QuietFramesNoise, audible
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.linalg import identity_like
from torch_robust.mixtures.values import Mixture
from torch_robust.recognition.recognizer import Recognizer, state_scores


class Environment(NamedTuple):
    """One utterance's noise and channel, in the recogniser's static features (C of them)."""

    noise_mean: Tensor
    """``(batch, C)``; the noise's derivatives have mean zero."""
    noise_variance: Tensor
    """``(batch, derivatives + 1, C)``."""
    channel: Tensor
    """``(batch, C)``."""


class ModelVTS(nn.Module):
    """State scores from static and dynamic means and variances that are adapted to the noise and channel.

    ``estimate`` starts from the noise frames and the speech level, then alternates decoding with
    Gauss-Newton steps on the likelihood of the decoded states.

    Args:
        recognizer: Trained on clean speech without mean normalisation.
        noise_estimator: Picks the frames for the first guess; the quietest, unless given.
        exponent: See ``InteractionLikelihood``. Adding magnitudes fits the Gaussians' means better than powers.
        passes: Decodings that re-estimate the environment.
        steps: Gauss-Newton steps after each.
        pass_penalty: The insertion penalty in those decodings.
        channel_prior_variance: Of each channel coefficient but the gain, which is free.
        noise_prior_frames: Frames by which each noise variance is held at its last value.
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
    ) -> None:
        super().__init__()
        if recognizer.features.normalize:
            raise ValueError("ModelVTS needs absolute levels: give it a recogniser whose features have normalize=False")
        self.recognizer, self.level = recognizer, SpeechLevel()
        self.noise_estimator = QuietFramesNoise() if noise_estimator is None else noise_estimator
        if not isinstance(self.noise_estimator, FrameNoise):
            raise TypeError(f"ModelVTS needs an estimator that picks frames, got {type(noise_estimator).__name__}")
        self.exponent = checks.number("exponent", exponent, above=0)
        self.passes, self.steps = checks.integer("passes", passes, 0), checks.integer("steps", steps)
        self.pass_penalty = checks.number("pass_penalty", pass_penalty)
        self.channel_prior_variance = checks.number("channel_prior_variance", channel_prior_variance, above=0)
        self.noise_prior_frames = checks.number("noise_prior_frames", noise_prior_frames, above=0)

    def _by_order(self, features: Tensor) -> Tensor:
        return features.unflatten(-1, (self.recognizer.features.derivatives + 1, -1))

    def first_guess(self, noisy: Tensor, lengths: Tensor | None = None) -> Environment:
        noisy, valid = prepare("noisy", noisy, lengths)
        features, chosen = self.recognizer.features(noisy, lengths), self.noise_estimator.select(noisy, valid)
        mean = time_mean(features, chosen)
        variance = self._by_order(time_mean((features - mean).square(), chosen)[:, 0])
        floor = self.noise_estimator.variance_floor * 0.1 ** torch.arange(
            variance.shape[1], dtype=noisy.dtype, device=noisy.device
        )
        flat = self.recognizer.features.transform.to(noisy.dtype).sum(0)
        return Environment(
            self._by_order(mean[:, 0])[:, 0],
            variance + floor[:, None],
            self.level(noisy, lengths)[:, None] * flat,
        )

    def _adapt(self, environment: Environment, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Adapt ``(batch or 1, order, C, M)`` Gaussians; also return their ``(batch, C, C, M)`` speech Jacobians.

        With the Gaussians last, every operation runs along long rows instead of over tiny matrices.
        """
        transform = self.recognizer.features.transform.to(means.dtype)
        bands = transform @ means
        channel, noise = (transform @ part[..., None] for part in (environment.channel, environment.noise_mean))
        static, _, share = interaction(bands[:, 0] + channel, noise, exponent=self.exponent)
        to_speech = ((transform[:, :, None] * transform[:, None]).flatten(1).T @ share).unflatten(
            1, (means.shape[2], -1)
        )
        # (I - J)² is J² off the diagonal, so speech and noise share one sum.
        noise_variance = environment.noise_variance[..., None]
        adapted = (1 - 2 * (transform.square().T @ share))[:, None] * noise_variance
        for column, source in zip(to_speech.square().unbind(1), (variances + noise_variance).unbind(2), strict=True):
            adapted = torch.addcmul(adapted, column[:, None], source[:, :, None])
        return (
            transform.T @ torch.cat([static[:, None], share[:, None] * bands[:, 1:]], 1),
            adapted,
            to_speech,
        )

    def _gaussians_last(self, moments: Tensor) -> Tensor:
        """``(batch, states, G, features)`` to ``(batch, order, C, M)``."""
        return rearrange(moments, "b s g (o c) -> b o c (g s)", o=self.recognizer.features.derivatives + 1).contiguous()

    @full_precision
    def forward(self, noisy: Tensor, lengths: Tensor | None = None, environment: Environment | None = None) -> Tensor:
        """``(batch, time, states)`` scores under ``environment``, or else under the first guess."""
        noisy, valid = prepare("noisy", noisy, lengths)
        environment = self.first_guess(noisy, lengths) if environment is None else environment
        weights, *moments = self.recognizer.mixtures(noisy.dtype)
        adapted = self._adapt(environment, *(self._gaussians_last(part[None]) for part in moments))[:2]
        states = Mixture(weights, *(rearrange(part, "b o c (g s) -> b s g (o c)", s=len(weights)) for part in adapted))
        return masked(state_scores(self.recognizer.features(noisy, lengths), states), valid)

    @full_precision
    def reestimate(self, noisy: Tensor, states: Tensor, environment: Environment) -> Environment:
        """Raise the likelihood of ``(batch, time)`` decoded states, which are -1 in the padding."""
        noisy, valid = prepare("noisy", noisy, (states >= 0).sum(1))
        features, used = self.recognizer.features(noisy, valid.sum(1)), audible(noisy, valid)
        weights, *moments = self.recognizer.mixtures(noisy.dtype)
        # Only the states on the path matter: a few words' worth, however large the vocabulary.
        visited = torch.zeros_like(noisy[:, :1, 0]).repeat(1, len(weights)).scatter_(1, states.clamp_min(0), 1.0)
        kept = visited.topk(int(visited.sum(1).max())).indices
        on_path = (states[..., None] == kept[:, None]) & used[..., None]
        clean, weights = [self._gaussians_last(part[kept]) for part in moments], weights[kept].mT

        for _ in range(self.steps):
            means, variances, to_speech = self._adapt(environment, *clean)
            scorer = DiagonalScorer.of(Mixture(weights.flatten(1), means.flatten(1, 2).mT, variances.flatten(1, 2).mT))
            joint = scorer.log_joint(features).unflatten(-1, weights.shape[1:])
            shares = (joint - joint.amax(-2, keepdim=True)).clamp_min(-30).exp()
            posteriors = (shares * (on_path[:, :, None] / shares.sum(-2, keepdim=True))).flatten(2)
            first, second, counts = (scorer.expand(features).mT @ posteriors).split(features.shape[-1], 1)
            offsets = means.flatten(1, 2) - scorer.centre.mT
            residual = (first - counts * offsets).view_as(means)[:, 0]
            scatter = (second - 2 * offsets * first + counts * offsets.square()).view_as(means)
            environment = self._step(environment, counts, residual, scatter, variances, to_speech)
        return environment

    def _step(
        self,
        environment: Environment,
        counts: Tensor,
        residual: Tensor,
        scatter: Tensor,
        variances: Tensor,
        to_speech: Tensor,
    ) -> Environment:
        """One Gauss-Newton step for both means, and one scoring step for the noise variances."""
        identity = identity_like(to_speech[..., 0])
        to_noise = identity[..., None] - to_speech
        jacobian = torch.cat([to_noise, to_speech], 1).flatten(2)
        information = (jacobian * (counts / variances[:, 0]).flatten(1)[:, None]) @ jacobian.mT
        gradient = ((residual / variances[:, 0]).flatten(1)[:, None] @ jacobian.mT)[:, 0]
        flat = nn.functional.normalize(self.recognizer.features.transform.to(counts.dtype).sum(0), dim=0)
        shape_precision = (identity - flat[:, None] * flat) / self.channel_prior_variance
        gradient = gradient - torch.cat(
            [torch.zeros_like(environment.channel), environment.channel @ shape_precision], -1
        )
        information = (
            information
            + torch.block_diag(torch.zeros_like(shape_precision), shape_precision)
            + identity_like(information)
        )
        noise_move, channel_move = torch.linalg.solve_ex(information, gradient).result.chunk(2, -1)

        reach = to_noise.square().flatten(2).mT
        slope = ((scatter / variances - counts[:, None]) / variances).flatten(2) @ reach
        curvature = (counts[:, None] / variances.square()).flatten(2) @ reach.square()
        old = environment.noise_variance
        growth = (1 + slope * old / (curvature * old.square() + self.noise_prior_frames)).clamp(0.3, 3)
        return Environment(environment.noise_mean + noise_move, old * growth, environment.channel + channel_move)

    @torch.no_grad()
    def estimate(self, noisy: Tensor, lengths: Tensor | None = None) -> Environment:
        """The environment after all passes. It decodes, so unlike ``forward`` it waits for the device."""
        environment = self.first_guess(noisy, lengths)
        for _ in range(self.passes):
            states = self.recognizer.words.decode(
                self(noisy, lengths, environment), lengths, penalty=self.pass_penalty
            )[1]
            environment = self.reestimate(noisy, states, environment)
        return environment
