"""Runs a graph from ``torch-robust export --step`` on live audio. This file needs only NumPy and ONNX Runtime.

live = LiveFilter("step.onnx")
cleaned = live.process(chunk)
"""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

Chunk = TypeVar("Chunk", np.ndarray, bytes)

LOUDEST = 2.0**16
"""A sample beyond this is no sound. Floats on the scale of 16-bit samples stay within it."""
_INT16_SCALE = 32768
_LONGEST_DELAY_MS = 40
_SPEECH = -2  # Where a state holds the probability of speech.


class Engine(NamedTuple):
    step: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]
    """From a hop and a state, each with a row for every stream, to the cleaned hop before it and the next state."""
    sample_rate: int
    hop: int
    state_size: int


@functools.lru_cache(maxsize=16)
def onnx_engine(graph: bytes) -> Engine:
    """Filters of one graph share it, so they start at once and can form a batch."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # Waking a second thread takes longer than any of the nodes.
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    metadata = session.get_modelmeta().custom_metadata_map
    if "state_size" not in metadata:
        raise ValueError("this is not a graph of one step from this release; write one with export --step")

    def step(waveform: np.ndarray, state: np.ndarray) -> Sequence[np.ndarray]:
        return session.run(["cleaned", "next_state"], {"waveform": waveform, "state": state})

    engine = Engine(step, *(int(metadata[name]) for name in ("sample_rate", "hop", "state_size")))
    for _ in range(2):  # The first runs plan the memory, which must not make a chunk late.
        step(np.zeros((1, engine.hop), np.float32), np.zeros((1, engine.state_size), np.float32))
    return engine


def _samples(chunk: Any) -> np.ndarray:
    if isinstance(chunk, bytes | bytearray | memoryview):
        if len(content := bytes(chunk)) % 2:
            raise ValueError(f"a chunk of bytes must hold whole 16-bit samples, but this one has {len(content)} bytes")
        chunk = np.frombuffer(content, "<i2")
    if not isinstance(chunk, np.ndarray) or (chunk.dtype.kind != "f" and chunk.dtype != np.int16):
        given = chunk.dtype if isinstance(chunk, np.ndarray) else type(chunk).__name__
        raise TypeError(f"a chunk must be a NumPy array of int16 or floats, or bytes of int16; got {given}")
    if chunk.ndim != 1:
        raise ValueError(f"a chunk must have shape (samples,), got {chunk.shape}; give each channel its own filter")
    if chunk.dtype.kind == "i":
        return chunk * np.float32(1 / _INT16_SCALE)
    return chunk if chunk.dtype == np.float32 else chunk.astype(np.float64).clip(-2 * LOUDEST, 2 * LOUDEST)


def _converted(samples: np.ndarray, dtype: np.dtype | None) -> Any:
    """No ``dtype`` stands for bytes."""
    if dtype is not None and dtype.kind == "f":
        return samples.astype(dtype)
    whole = np.minimum(np.maximum(np.rint(samples * _INT16_SCALE), -_INT16_SCALE), _INT16_SCALE - 1)
    return whole.astype("<i2").tobytes() if dtype is None else whole.astype(dtype)


class LiveFilter:
    """Cleans one channel of live audio. As many samples come out as go in, ``delay`` seconds late.

    Args:
        graph: The file that ``export --step`` wrote.
    """

    def __init__(self, graph: str | os.PathLike[str] | Engine) -> None:
        self._engine = graph if isinstance(graph, Engine) else onnx_engine(Path(graph).read_bytes())
        self.sample_rate = self._engine.sample_rate
        # One hop is collected, and the step answers one hop late. A hop that was rounded up can spare a sample.
        self._lag = min(2 * self._engine.hop, _LONGEST_DELAY_MS * self.sample_rate // 1000)
        self.delay = self._lag / self.sample_rate
        self._dtype: np.dtype | None = np.dtype(np.float32)
        self.reset()

    @property
    def speech_probability(self) -> float:
        """The highest of the hops of 20 ms that the last chunk completed. If there were none, the latest."""
        return float(max(self._probabilities, default=self._state[_SPEECH]))

    def reset(self) -> None:
        """Forget the stream so far, with the samples that have not come out yet."""
        self._state = np.zeros(self._engine.state_size, np.float32)
        self._waiting = np.zeros(0, np.float32)
        self._opening = self._waiting
        self._probabilities: list[float] = []
        self._ready = [np.zeros(self._lag - self._engine.hop, np.float32)]

    def process(self, chunk: Chunk) -> Chunk:
        """Clean the next chunk.

        Args:
            chunk: Any number of samples: a 1-D array of int16, or of floats with full scale 1, or bytes of int16.
                NaN, infinity and values beyond 65536 count as silence.

        Returns:
            As many samples, of the same type.
        """
        return self.process_batch([self], [chunk])[0]

    @staticmethod
    def process_batch(filters: Sequence["LiveFilter"], chunks: Sequence[Chunk]) -> list[Chunk]:
        """What ``process`` gives for each filter, in one call. The filters may change from call to call.

        Args:
            filters: One for each stream. Those with the same model, rate and ``dry`` are computed together.
            chunks: One for each filter. Their lengths and types may differ.

        Returns:
            The cleaned chunks.
        """
        if len(chunks) != len(filters) or len(set(filters)) != len(filters):
            raise ValueError(f"each of the {len(chunks)} chunks needs a filter of its own, got {len(set(filters))}")
        samples = [_samples(chunk) for chunk in chunks]  # A bad chunk is refused before any stream has moved on.
        for live, chunk, new in zip(filters, chunks, samples, strict=True):
            live._dtype = chunk.dtype if isinstance(chunk, np.ndarray) else None
            live._take(new)
        while due := [live for live in filters if len(live._waiting) >= live._engine.hop]:
            LiveFilter._advance([live for live in due if live._engine is due[0]._engine])
        return [_converted(live._give(len(new)), live._dtype) for live, new in zip(filters, samples, strict=True)]

    def flush(self) -> Any:
        """End the stream. The filter is then ready for another.

        Returns:
            The last ``delay`` seconds, in the type of the last chunk.
        """
        hop = self._engine.hop
        for padding in (hop - len(self._waiting), hop):
            self._waiting = np.pad(self._waiting, (0, padding))
            self._state[-1] = padding
            self._advance([self])
        rest = self._give(self._lag)
        if 0 < len(self._opening) < 2 * hop:  # Less than one window is left as it is.
            rest[-len(self._opening) :] = np.where(np.abs(self._opening) <= LOUDEST, self._opening, 0)
        self.reset()
        return _converted(rest, self._dtype)

    def _take(self, samples: np.ndarray) -> None:
        self._probabilities = []
        self._waiting = np.concatenate([self._waiting, samples], dtype=np.float32)
        if len(self._opening) < 2 * self._engine.hop:
            self._opening = np.concatenate([self._opening, samples[: 2 * self._engine.hop]])

    @staticmethod
    def _advance(filters: Sequence["LiveFilter"]) -> None:
        """One hop for each of some filters that share an engine."""
        step, _, hop, _ = filters[0]._engine
        if len(filters) == 1:
            cleaned, states = step(filters[0]._waiting[None, :hop], filters[0]._state[None])
        else:
            hops = np.array([live._waiting[:hop] for live in filters])
            cleaned, states = step(hops, np.array([live._state for live in filters]))
        for row, live in enumerate(filters):
            live._waiting = live._waiting[hop:]
            live._state = states[row]
            live._ready.append(cleaned[row])
            live._probabilities.append(states[row, _SPEECH])

    def _give(self, count: int) -> np.ndarray:
        ready = self._ready[0] if len(self._ready) == 1 else np.concatenate(self._ready)
        self._ready = [ready[count:]]
        return ready[:count]
