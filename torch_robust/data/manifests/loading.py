"""Manifests as a corpus."""

from torch_robust._utils import checks
from torch_robust.data.corpora import Corpus, hold_out
from torch_robust.data.manifests.reading import read_manifest
from torch_robust.data.manifests.utterances import LazyUtterances, read_entries

_LAZY_HELD_OUT = 100  # Utterances. Dev and test are in memory, so they must not grow with a lazy corpus.


def from_manifests(
    sample_rate: int, train: str, test: str | None = None, dev: str | None = None, *, lazy: bool = False
) -> Corpus:
    """Load your own corpus.

    Args:
        sample_rate: To resample to.
        train, test, dev: As ``read_manifest`` takes them. A part that is not given is a tenth of the training data,
            by speaker if there are enough.
        lazy: Leave the training audio on disk, and read each utterance when it is asked for. A part that is not
            given then has at most about 100 utterances.

    Returns:
        The corpus. Where a row has a ``noisy`` file, training has the pair, and dev and test the noisy side.

    Example:
        >>> import soundfile
        >>> soundfile.write("yes.wav", torch.zeros(8000), 8000)
        >>> with open("list.csv", "w") as file:
        ...     print("path,text", "yes.wav,yes", sep="\\n", file=file)
        >>> from_manifests(16000, "list.csv", "list.csv", "list.csv").train[0].waveform.shape
        torch.Size([16000])
    """
    checks.flag("lazy", lazy)
    paths = {"train": train, "test": test, "dev": dev}
    listed = {name: read_manifest(str(path)) for name, path in paths.items() if path is not None}
    scored = {}
    for name in ("test", "dev"):
        if name not in listed:
            every = max(10, len(listed["train"]) // _LAZY_HELD_OUT) if lazy else 10
            listed["train"], listed[name] = hold_out(listed["train"], every)
        scored[name] = [utterance.swapped() for utterance in read_entries(listed[name], sample_rate)]
    read = LazyUtterances if lazy else read_entries
    return Corpus(read(listed["train"], sample_rate), **scored)
