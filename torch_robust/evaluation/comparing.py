"""Whether cleaning lowers a recogniser's WER on the user's own recordings."""

import contextlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_robust._utils import processes
from torch_robust._utils.devices import choose_device
from torch_robust._utils.files import reserved
from torch_robust.evaluation import report
from torch_robust.evaluation.grid import Decoded, Grid
from torch_robust.evaluation.results import Results, Scores
from torch_robust.evaluation.verdicts import Verdict


class Comparison(NamedTuple):
    rows: list[dict[str, Any]]
    verdicts: list[Verdict]


def conclude(grid: Grid, decoded: Sequence[Decoded], output: Path | None) -> tuple[Comparison, list[Results]]:
    scores = [Scores(grid, decoded, index) for index in range(len(grid.recognizers))]
    results = [own.results() for own in scores]
    rows = list(itertools.chain.from_iterable(own.rows for own in results))
    if output is not None:
        report.write_files(output, scores, results, rows)
    return Comparison(rows, [own.verdict for own in results]), results


def compare(
    manifest: str | Path,
    *,
    recognizers: Any,
    front_ends: Any = None,
    noises: Sequence[str | Path] = (),
    snrs: Sequence[float] = (),
    dries: Sequence[float] = (),
    language: str | None = None,
    batch_size: int | None = None,
    skip_pauses: bool = True,
    output: str | Path | None = None,
    device: str | torch.device = "auto",
) -> Comparison:
    """Measure each recogniser's WER without a front end and behind each, in each noise at each SNR.

    Your own module stays on its device, and gets its training mode back. It is called with a padded waveform at
    16 kHz and its ``lengths`` or, if it takes no lengths, with one utterance at a time. The call involves no other
    process, so one rank of a training run can make it.

    Args:
        manifest: Recordings with their transcripts, as ``read_manifest`` takes them.
        recognizers: A list of names on the Hub, folders and modules, or a dict of them by label. A module, or its
            ``transcribe``, gives a list of texts.
        front_ends: Likewise. A module, or its ``enhance``, gives the cleaned waveform, and a folder may hold audio
            that another tool cleaned. The default is the one trained with a recogniser, or else the recommended one.
        noises: Files, or folders in which each file is a noise. Without any, the recordings are scored as they are.
        snrs: In dB. The default is 10, 5 and 0.
        dries: The fractions of the input to add to the cleaned audio. By default, a ``FrontEnd`` gets 0, 0.2, 0.4
            and its own, and any other module none.
        language: A code, an English name or "auto". The default is the recogniser's, or else that of the speech.
        batch_size: Utterances that a recogniser gets at once. The default suits the device.
        skip_pauses: See ``PretrainedRecognizer``. It applies to those that are given by name.
        output: A folder for ``report.html``, ``results.json`` and ``results.csv``. A later call reuses its transcripts.
        device: For the mixing, and for all that is given by name.

    Returns:
        ``rows``, a dict for each cell: its ``recognizer``, ``front_end``, ``dry``, ``noise`` and ``snr``, its ``wer``
        in percent and its ``change`` from no front end, their intervals, and the counts. And ``verdicts``, one for
        each recogniser, with a ``decision``, a ``text`` and any ``front_end`` and ``dry`` to use.

    Example:
        >>> import soundfile
        >>> soundfile.write("left.wav", 0.1 * torch.randn(16000), 16000)
        >>> with open("list.csv", "w") as file:
        ...     print("path,text", "left.wav,turn left", sep="\\n", file=file)
        >>> def recognizer(waveform, lengths):
        ...     return ["Turn right."] * len(waveform)
        >>> rows, verdicts = compare("list.csv", recognizers=[recognizer], dries=[0.1])
        >>> [(row["front_end"], row["wer"]) for row in rows], verdicts[0].decision
        ([('none', 50.0), ('general-v2', 50.0)], 'too few words')
    """
    if device == "auto" and processes.world_size() > 1:  # Choosing it would wait for the other processes.
        device = f"cuda:{torch.cuda.current_device()}" if torch.cuda.is_available() else "cpu"
    folder = None if output is None else Path(output)
    with contextlib.nullcontext() if folder is None else reserved(folder):
        settings = language, batch_size, skip_pauses, choose_device(device)
        grid = Grid(manifest, recognizers, front_ends, dries, noises, snrs, *settings)
        return conclude(grid, grid.decode(range(len(grid.entries)), folder), folder)[0]
