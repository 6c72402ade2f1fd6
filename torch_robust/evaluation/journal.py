"""Transcripts that are kept on disk as they come, so that a later run finds those that still apply."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.evaluation.systems import OpenedRecognizer
from torch_robust.evaluation.transcribing import Pool


class Journal:
    def __init__(self, folder: Path | None) -> None:
        # A file for each process, since appending to one is not safe across machines.
        name = f"transcripts-{processes.rank()}.jsonl" if processes.rank() else "transcripts.jsonl"
        self.path = folder and folder / name
        self.texts: dict[str, str] = {}
        for path in folder.glob("transcripts*.jsonl") if folder else ():
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError):  # A stopped run may have cut the line.
                    key, text = json.loads(line)
                    self.texts[key] = text
        if self.texts:
            say(f"Resuming: {folder} holds {len(self.texts)} transcripts")

    def transcripts(
        self, recognizer: OpenedRecognizer, pool: Pool, audio: Sequence[str], size: int | None
    ) -> list[str]:
        """``audio`` identifies each recording of the pool. Only those that are new are recognised."""
        keys = [fingerprint(recognizer.identity, key)[:32] for key in audio]
        if new := {key: row for row, key in enumerate(keys) if key not in self.texts}:
            texts = dict(zip(new, pool.texts(recognizer.module, size, list(new.values())), strict=True))
            self.texts |= texts
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                with self.path.open("a") as file:
                    file.write("".join(f"\n{json.dumps(item)}" for item in texts.items()))
        return [self.texts[key] for key in keys]
