"""A speech prior with dynamics: the mixture's components become the states of a Markov chain."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.fitting import CleanSpeech
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import grouped
from torch_robust._utils.precision import full_precision, safe_log, widened
from torch_robust.environment.inference import AlgonquinPosterior, Settings, infer, summarize
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.kernels.markov.layout import Arguments
from torch_robust.kernels.markov.op import forward_backward
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.values import Mixture


@full_precision
def context_priors(log_evidence: Tensor, initial: Tensor, transitions: Tensor, valid: Tensor) -> Tensor:
    """p(state | all other frames) by forward-backward, for ``(batch, time, K)`` log evidence."""
    evidence = (log_evidence - log_evidence.detach().amax(-1, keepdim=True)).clamp_min(-40)
    start = safe_log(initial).expand(evidence.shape[0], -1)
    messages = forward_backward(
        Arguments(evidence, start, safe_log(transitions)[None], valid.sum(1)), torch.zeros_like(start)
    )
    return (messages.past + messages.future).softmax(-1)


class DynamicAlgonquin(Float32Module):
    """Algonquin (Kristjansson 2002) whose component weights at each frame come from the frames around it.

    It keeps time x K scores, and runs the kernel twice.

    Args:
        layer: Holds the prior and the settings.
        independence: The chance that a frame ignores the one before; 1 gives ``layer`` back.

    Example:
        >>> from torch_robust import AlgonquinLayer, GaussianMixture
        >>> from torch_robust.environment import QuietFramesNoise
        >>> layer = AlgonquinLayer(GaussianMixture(8, 23))
        >>> cleaner = DynamicAlgonquin(layer).fit_transitions([torch.randn(500, 23)])
        >>> noisy = torch.randn(2, 50, 23)
        >>> cleaner(noisy, QuietFramesNoise()(noisy)).mean.shape
        torch.Size([2, 50, 23])
    """

    def __init__(self, layer: AlgonquinLayer, *, independence: float = 0.01) -> None:
        super().__init__()
        self.layer = layer
        self.independence = checks.number("independence", independence, above=0, maximum=1)
        self.transition_logits = nn.Parameter(4 * torch.eye(layer.speech.components))

    @torch.no_grad()
    @full_precision
    def fit_transitions(self, utterances: Sequence[Tensor]) -> "DynamicAlgonquin":
        """Count transitions in clean ``(time, bands)`` utterances under the fitted prior; return the module."""
        speech = self.layer.speech.mixture()
        scorer = DiagonalScorer(speech)
        counts = 1e-2 * speech.weights.repeat(len(speech.weights), 1)
        for group in grouped(filter(len, utterances), len, counts.device):
            probs = scorer.log_joint(torch.cat(group).to(counts)).log_softmax(-1).clamp_min_(-30).exp_()
            ends = torch.tensor([len(frames) for frames in group], device=counts.device).cumsum(0) - 1
            counts += probs.index_fill(0, ends, 0)[:-1].T @ probs[1:]  # No frame follows an utterance's last.
        self.transition_logits.copy_(safe_log(counts / counts.sum(1, keepdim=True)))
        return self

    def fit_clean(self, speech: CleanSpeech) -> None:
        """In an experiment: fit the prior, then the transitions under it."""
        speech.fit(self.layer)
        self.fit_transitions(speech.utterances)

    def forward(
        self, noisy: Tensor, noise: Mixture, channel: Mixture | None = None, *, lengths: Tensor | None = None
    ) -> AlgonquinPosterior:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise, channel: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            As ``AlgonquinLayer``, but the ``(batch, time)`` ``log_likelihood`` is each frame's given the others.
        """
        checks.features("noisy", noisy, self.layer.speech.dimensions)
        speech = self.layer.speech.mixture()
        settings = Settings(**self.layer.settings())
        first = infer(noisy, speech, noise, channel, lengths, settings, keep_scores=True)
        initial = speech.weights.to(first.probs.dtype).clamp_min(1e-10)
        learnt = widened(self.transition_logits).softmax(-1).to(initial.dtype)
        transitions = torch.lerp(learnt, initial, self.independence)
        weights = context_priors(first.log_joint.logsumexp(2), initial, transitions, first.valid)
        return summarize(infer(noisy, speech, noise, channel, lengths, settings, speech_weights=weights))
