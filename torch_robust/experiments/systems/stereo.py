"""Systems that map the recogniser's own features, and that adapt to a speaker."""

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import pad
from torch_robust.experiments.feeding.conditions import Batch, Batches
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.systems.base import System
from torch_robust.recognition.fmllr import estimate_fmllr
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.scores import state_scores
from torch_robust.stereo import AdaptiveStereoMapper, Splice, StereoMapper

_PASS_PENALTY = 45.0


class StereoSystem(System):
    """A recogniser behind an optional mapping of its features, all of them or only the static ones.

    Args:
        noisy_copies: Of the training speech, to make pairs from.
        iterations: Of EM.
        fmllr_prior_frames: Unless null, also estimate an fMLLR transform for each speaker from a first decoding.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        mapper: StereoMapper | AdaptiveStereoMapper | Splice | None = None,
        *,
        noisy_copies: int = 2,
        iterations: int = 10,
        fmllr_prior_frames: float | None = None,
    ) -> None:
        super().__init__()
        self.recognizer, self.mapper = recognizer, mapper
        self.noisy_copies, self.iterations = (
            checks.integer("noisy_copies", noisy_copies),
            checks.integer("iterations", iterations),
        )
        self.fmllr_prior_frames = (
            None if fmllr_prior_frames is None else checks.number("fmllr_prior_frames", fmllr_prior_frames, above=0)
        )
        self.by_speaker = fmllr_prior_frames is not None or isinstance(mapper, AdaptiveStereoMapper)

    def learn(self, material: Material, name: str) -> None:
        material.fit_to_clean(self.recognizer)
        mapper = self.mapper.mapper if isinstance(self.mapper, AdaptiveStereoMapper) else self.mapper
        if mapper is None:
            return
        size = mapper.clean_size if isinstance(mapper, StereoMapper) else None

        def sides(batch: Batch) -> list[tuple[Tensor, Tensor]]:
            clean, noisy = (
                self.recognizer.features(log_mel, batch.features[1]) for log_mel in (batch.oracle[0], batch.features[0])
            )
            return list(zip(batch.unpadded(clean[..., :size]), batch.unpadded(noisy), strict=True))

        def fit() -> None:
            clean, noisy = zip(
                *Batches(material.mixtures(self.noisy_copies), material.front_end).map(sides), strict=True
            )
            mapper.fit_pairs(clean, noisy, iterations=self.iterations, seed=material.seed, shrinkage=10.0)

        material.fit_once(mapper, f"{self.recognizer.features} {self.noisy_copies} {self.iterations}", fit)

    def mapped(self, batch: Batch) -> Tensor:
        lengths = batch.features[1]
        features = self.recognizer.features(*batch.features)
        if isinstance(self.mapper, AdaptiveStereoMapper):
            state, mapped = None, []
            for frames, length in zip(features, lengths, strict=True):
                mean, _, state = self.mapper(frames[None, : max(1, int(length))], lengths=length[None], state=state)
                mapped.append(mean[0])
            features = pad(mapped)[0]
        elif self.mapper is not None:
            features = self.mapper(features, lengths=lengths).mean
        whole = features.shape[-1] == self.recognizer.features.size
        return features if whole else self.recognizer.features.with_derivatives(features, lengths)

    def scores(self, batch: Batch) -> Tensor:
        features, states = self.mapped(batch), self.recognizer.mixtures()
        scores = state_scores(features, states)
        if self.fmllr_prior_frames is None:
            return scores
        path = self.recognizer.words.decode(scores, batch.features[1], penalty=_PASS_PENALTY)[1]
        matrix, bias = estimate_fmllr(self.recognizer, features, path, prior_frames=self.fmllr_prior_frames)
        return state_scores(torch.nn.functional.linear(features, matrix, bias), states)
