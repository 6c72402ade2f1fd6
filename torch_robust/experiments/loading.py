"""The mel front end, the speech and the test conditions that a config names."""

from collections.abc import Sequence

from torch_robust._utils.building import build, call
from torch_robust._utils.configs import Node
from torch_robust.data.corpora import Corpus, Utterance, words_of
from torch_robust.data.manifests import read_manifest
from torch_robust.data.manifests.utterances import outlines_of, read_entries
from torch_robust.data.noises import load_noises
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.experiments.schema import Config
from torch_robust.features.mel import MelFrontEnd, require_log_power
from torch_robust.training.material import Material


def front_end_of(config: Config) -> MelFrontEnd:
    settings = {"sample_rate": config.data.sample_rate} | config.front_end
    return require_log_power(call(MelFrontEnd, settings, "front_end", {})).to(config.device)


def _checked_corpus(node: Node, path: str, sample_rate: int, parts: Sequence[str]) -> Corpus:
    corpus = build(node, path, {"sample_rate": sample_rate})
    for name in parts:
        if not any(outline.words for outline in outlines_of(getattr(corpus, name))):
            raise ValueError(f"the corpus has no {name} utterance with words; check {path}")
    return corpus


def lacks_training_data(config: Config) -> bool:
    return config.data.corpus.get("train", "") is None


def corpus_without_training(config: Config) -> Corpus:
    """The dev and test manifests, of which the one that is scored must be given."""
    parts = {}
    for name in ("dev", "test"):
        manifest = config.data.corpus.get(name)
        entries = [] if manifest is None else read_manifest(str(manifest))
        parts[name] = [utterance.swapped() for utterance in read_entries(entries, config.data.sample_rate)]
    if config.data.scored_corpus is None and not words_of(parts[config.split]):
        raise ValueError(f"there are no words to score; add data.corpus.train or data.corpus.{config.split}")
    return Corpus([], **parts)


def load_corpus(config: Config) -> Corpus:
    if lacks_training_data(config):
        raise ValueError("data.corpus.train has no default; add data.corpus.train=MANIFEST")
    return _checked_corpus(config.data.corpus, "data.corpus", config.data.sample_rate, Corpus._fields)


def scored_utterances(config: Config, corpus: Corpus) -> list[Utterance]:
    """The chosen split, of the corpus that was trained on unless the config names another."""
    if (node := config.data.scored_corpus) is not None:
        corpus = _checked_corpus(node, "data.scored_corpus", config.data.sample_rate, [config.split])
    return getattr(corpus, config.split)


def material_of(corpus: Corpus, front_end: MelFrontEnd, config: Config) -> Material:
    return Material(corpus, front_end, config.data, config.simulation, config.output_dir, config.seed, config.workers)


def conditions_of(config: Config) -> list[Condition]:
    """Clean speech, then every noise and SNR of the chosen sets."""
    conditions = [Condition(CLEAN, CLEAN, None)]
    for name in config.sets:
        settings = config.data.sets[name]
        for noise, recording in load_noises(settings.noises, config.data.sample_rate, "test").items():
            conditions += [Condition(name, noise, snr, recording, settings, config.stretches) for snr in config.snrs]
    return conditions
