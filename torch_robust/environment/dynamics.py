"""A speech prior with dynamics: the mixture's components become the states of a Markov chain."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.precision import full_precision, safe_log, widened
from torch_robust.environment.inference import AlgonquinPosterior, infer, summarize
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.values import Mixture


@full_precision
def context_priors(log_evidence: Tensor, initial: Tensor, transitions: Tensor, valid: Tensor) -> Tensor:
    """p(state | all other frames) by forward-backward, for ``(batch, time, K)`` log evidence."""
    evidence = (log_evidence - log_evidence.detach().amax(-1, keepdim=True)).clamp_min(-40).exp()
    frames = torch.where(valid[..., None], evidence, 1.0).unbind(1)

    def normalized(weights: Tensor) -> Tensor:
        return weights / weights.sum(-1, keepdim=True)

    past, future = [initial.expand_as(frames[0])], [torch.ones_like(frames[0])]
    for earlier, later in zip(frames[:-1], reversed(frames[1:]), strict=True):
        past.append(normalized(past[-1] * earlier) @ transitions)
        future.append(normalized(future[-1] * later) @ transitions.T)
    return normalized(torch.stack(past, 1) * torch.stack(future[::-1], 1))


class DynamicAlgonquin(nn.Module):
    """Algonquin whose component weights at each frame come from the frames around it.

    It keeps time x K scores, and runs the kernel twice. ``.log_likelihood`` is each frame's evidence
    given the others.

    Args:
        layer: Holds the prior and the settings.
        independence: The chance that a frame ignores the one before; 1 gives ``layer`` back.
    """

    def __init__(self, layer: AlgonquinLayer, *, independence: float = 0.01) -> None:
        super().__init__()
        self.layer = layer
        self.independence = checks.number("independence", independence, above=0, maximum=1)
        self.transition_logits = nn.Parameter(4 * torch.eye(layer.speech.components))

    @torch.no_grad()
    def fit_transitions(self, utterances: Sequence[Tensor]) -> "DynamicAlgonquin":
        """Count transitions in clean ``(time, bands)`` utterances under the fitted prior; return the module."""
        speech = self.layer.speech.mixture()
        scorer, counts = DiagonalScorer.of(speech), 1e-2 * speech.weights.repeat(len(speech.weights), 1)
        for frames in utterances:
            probs = scorer.log_joint(frames.to(speech.means)).log_softmax(-1).clamp_min(-30).exp()
            counts += probs[:-1].T @ probs[1:]
        self.transition_logits.copy_(safe_log(counts / counts.sum(1, keepdim=True)))
        return self

    def forward(
        self, noisy: Tensor, noise: Mixture, channel: Mixture | None = None, *, lengths: Tensor | None = None
    ) -> AlgonquinPosterior:
        checks.features("noisy", noisy, self.layer.speech.dimensions)
        speech, settings = self.layer.speech.mixture(), self.layer.settings()
        first = infer(noisy, speech, noise, channel, lengths=lengths, keep_scores=True, **settings)
        initial = speech.weights.to(first.probs.dtype).clamp_min(1e-10)
        transitions = torch.lerp(
            widened(self.transition_logits).softmax(-1).to(initial.dtype), initial, self.independence
        )
        weights = context_priors(first.log_joint.logsumexp(2), initial, transitions, first.valid)
        return summarize(infer(noisy, speech, noise, channel, lengths=lengths, speech_weights=weights, **settings))
