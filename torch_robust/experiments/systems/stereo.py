"""Systems that map the recogniser's own features, and that adapt to a speaker."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import pad, valid_steps
from torch_robust._utils.products import with_full_products
from torch_robust.data.batches import Batch, Batches
from torch_robust.experiments.systems.base import System, filtered
from torch_robust.recognition.fmllr import estimate_fmllr
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.scores import state_scores
from torch_robust.stereo import AdaptiveStereoMapper, Splice, StereoMapper
from torch_robust.training.fitter import Fitter
from torch_robust.training.noisy_sets import SNRS, noisy_copies

_PASS_PENALTY = 45.0


class StereoSystem(System):
    """A recogniser behind an optional mapping of its features, all of them or only the static ones.

    Args:
        recognizer: Trained on the clean speech.
        mapper: Trained on pairs of the recogniser's features (Maymon et al. 2013).
        noisy_copies: Of the training speech, to make pairs from.
        pair_snrs: In dB, that the pairs are mixed at. Null draws from clean speech and 20 to 0 dB.
        iterations: Of EM.
        fmllr_prior_frames: Unless null, also estimate an fMLLR transform for each speaker from a first decoding.

    Example:
        >>> from torch_robust import StereoMapper
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> recognizer = Recognizer(["yes", "no"], RecognizerFeatures(23))
        >>> StereoSystem(recognizer, StereoMapper(8, 39), fmllr_prior_frames=100).by_speaker
        True
    """

    def __init__(
        self,
        recognizer: Recognizer,
        mapper: StereoMapper | AdaptiveStereoMapper | Splice | None = None,
        *,
        noisy_copies: int = 2,
        pair_snrs: Sequence[float] | None = None,
        iterations: int = 10,
        fmllr_prior_frames: float | None = None,
    ) -> None:
        super().__init__()
        self.recognizer = recognizer
        self.mapper = mapper
        self.noisy_copies = checks.integer("noisy_copies", noisy_copies)
        if pair_snrs is not None and (not isinstance(pair_snrs, Sequence) or not pair_snrs):
            raise ValueError(f"pair_snrs must be a list of at least one SNR, or null, got {pair_snrs!r}")
        self.pair_snrs = SNRS if pair_snrs is None else [checks.number("each of pair_snrs", snr) for snr in pair_snrs]
        self.iterations = checks.integer("iterations", iterations)
        if fmllr_prior_frames is not None:
            fmllr_prior_frames = checks.number("fmllr_prior_frames", fmllr_prior_frames, above=0)
        self.fmllr_prior_frames = fmllr_prior_frames
        self.by_speaker = fmllr_prior_frames is not None or isinstance(mapper, AdaptiveStereoMapper)
        self.gives_waveform = mapper is not None and fmllr_prior_frames is None

    def _fit_mapper(self, mapper: StereoMapper | Splice, fitter: Fitter) -> None:
        size = mapper.clean_size if isinstance(mapper, StereoMapper) else None

        def sides(batch: Batch) -> list[tuple[Tensor, Tensor]]:
            clean = self.recognizer.features(batch.oracle.speech, batch.frame_lengths)[..., :size]
            noisy = self.recognizer.features(*batch.features)
            return list(zip(batch.unpadded(clean), batch.unpadded(noisy), strict=True))

        material = fitter.material
        pairs = Batches(noisy_copies(material, self.noisy_copies, self.pair_snrs), material.front_end).map(sides)
        clean, noisy = zip(*pairs, strict=True)
        mapper.fit_pairs(clean, noisy, iterations=self.iterations, seed=material.seed, shrinkage=10.0)

    def learn(self, fitter: Fitter, name: str) -> None:
        fitter.fit_to_clean(self.recognizer)
        self.learn_cleaner(fitter)

    def learn_cleaner(self, fitter: Fitter) -> None:
        mapper = self.mapper.mapper if isinstance(self.mapper, AdaptiveStereoMapper) else self.mapper
        if mapper is not None:
            given = self.recognizer.features, self.noisy_copies, self.pair_snrs, self.iterations
            fitter.fit_once(mapper, lambda: self._fit_mapper(mapper, fitter), *given)

    def mapped(self, batch: Batch) -> Tensor:
        lengths = batch.frame_lengths
        features = self.recognizer.features(*batch.features)
        if isinstance(self.mapper, AdaptiveStereoMapper):
            state = None
            mapped = []
            for frames, length, count in zip(features, lengths, lengths.tolist(), strict=True):
                mean, _, state = self.mapper(frames[None, : max(1, count)], lengths=length[None], state=state)
                mapped.append(mean[0])
            features, _ = pad(mapped)
        elif self.mapper is not None:
            features = self.mapper(features, lengths=lengths).mean
        whole = features.shape[-1] == self.recognizer.features.size
        return features if whole else self.recognizer.features.with_derivatives(features, lengths)

    @with_full_products
    def enhance(self, batch: Batch) -> Tensor | None:
        features = self.recognizer.features
        static = features.transform.shape[1]
        change = (self.mapped(batch) - features(*batch.features))[..., :static] @ features.transform.pinverse()
        if features.normalize:  # That lost each band's offset. Its frames with the highest SNR need no gain.
            valid = valid_steps(change, batch.frame_lengths)
            offsets = change.masked_fill(~valid[..., None], torch.nan).nanquantile(0.95, dim=1, keepdim=True)
            change = change - offsets.nan_to_num()
        return filtered(batch, batch.features.log_mel + change)

    @with_full_products
    def scores(self, batch: Batch) -> Tensor:
        features = self.mapped(batch)
        states = self.recognizer.mixtures()
        scores = state_scores(features, states)
        if self.fmllr_prior_frames is None:
            return scores
        _, path = self.recognizer.words.decode(scores, batch.frame_lengths, penalty=_PASS_PENALTY)
        matrix, bias = estimate_fmllr(self.recognizer, features, path, prior_frames=self.fmllr_prior_frames)
        return state_scores(torch.nn.functional.linear(features, matrix, bias), states)
