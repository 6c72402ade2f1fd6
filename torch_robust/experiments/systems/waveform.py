"""Systems that classify isolated words from the raw waveform."""

import copy
import functools
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from torch_robust._utils import checks
from torch_robust._utils.padding import pad
from torch_robust._utils.pictures import draw_waveforms
from torch_robust.data.batches import Batch
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import active_powers, energy
from torch_robust.experiments.systems.base import System
from torch_robust.recognition.words import Words
from torch_robust.switching import ARSLDS, SARHMM
from torch_robust.training.fitter import Fitter
from torch_robust.training.noisy_sets import SNRS, noisy_copies

_CLEAN_SNR = 40


class WaveformSystem(System):
    """Classifies isolated words from their waveforms (Mesot and Barber 2007).

    Args:
        vocabulary: The words, one for each of the model's.
        model: A SAR-HMM, alone or inside an AR-SLDS.
        matched: Train a copy in the training noise at each SNR, and use the one nearest the true SNR: an oracle.

    Example:
        >>> from torch_robust.switching import ARSLDS, SARHMM
        >>> WaveformSystem(["yes", "no"], ARSLDS(SARHMM(2))).isolated
        True
    """

    isolated = True

    def __init__(self, vocabulary: Sequence[str], model: SARHMM | ARSLDS, *, matched: bool = False) -> None:
        super().__init__()
        self.vocabulary = list(vocabulary)
        self.oracle = checks.flag("matched", matched)
        self.models = nn.ModuleList(copy.deepcopy(model) for _ in (SNRS if matched else [None]))

    def _fit(self, model: SARHMM, utterances: Sequence[Utterance]) -> None:
        if several := [utterance for utterance in utterances if len(utterance.words) != 1]:
            raise ValueError(
                f"waveform models need one word a recording, but {several[0].id} has {len(several[0].words)}"
            )
        for index, word in enumerate(self.vocabulary):
            model.fit_word(index, [utterance.waveform for utterance in utterances if utterance.words == (word,)])

    def learn(self, fitter: Fitter, name: str) -> None:
        for snr, outer in zip(SNRS, self.models, strict=False):
            model = next(module for module in outer.modules() if isinstance(module, SARHMM))
            utterances = fitter.material.train if snr is None else noisy_copies(fitter.material, 1, [snr])
            fitter.fit_once(model, functools.partial(self._fit, model, utterances), self.vocabulary, snr)

    def _nearest(self, batch: Batch) -> list[int]:
        """For each utterance, the model whose SNR is nearest to its own. One without a pair counts as clean."""
        if not self.oracle:
            return [0] * len(batch.utterances)
        noisy, lengths = batch.waveforms
        speech = pad([utterance.swapped().waveform for utterance in batch.utterances])[0].to(noisy)
        speech_power = active_powers(speech, batch.front_end.sample_rate, lengths)
        noise_power = (energy(noisy - speech) / lengths.clamp_min(1))[:, None]
        snrs = 10 * (speech_power.clamp_min(1e-20) / noise_power.clamp_min(1e-30)).log10()
        levels = noisy.new_tensor([_CLEAN_SNR if level is None else level for level in SNRS])
        return (snrs - levels).abs().argmin(1).tolist()

    def hypotheses(self, batch: Batch, penalties: Sequence[float | None]) -> list[tuple[Words, ...]]:
        choices = self._nearest(batch)
        best = {}
        for choice in set(choices):
            best[choice] = self.models[choice](*batch.waveforms).log_likelihood.argmax(1).tolist()
        decoded = [(self.vocabulary[best[choice][item]],) for item, choice in enumerate(choices)]
        return [(words,) * len(penalties) for words in decoded]

    def illustrate(self, example: Batch, path: Path) -> None:
        model = self.models[0]
        utterance = example.utterances[0]
        if isinstance(model, ARSLDS) and utterance.paired is not None:
            cleaned, word, states = model.reconstruct(*example.waveforms)
            panels = {f'clean "{utterance.words[0]}"': utterance.paired, "noisy": utterance.waveform}
            panels[f'cleaned, as "{self.vocabulary[int(word)]}", with its states'] = cleaned[0]
            draw_waveforms(panels, states[0], model.model.segment, example.front_end.sample_rate, path)
