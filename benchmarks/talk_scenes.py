"""Talk with pauses, labelled every 20 ms from the energy of the clean speech. For speech detection."""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor
from torch.nn.functional import max_pool1d, pad

from torch_robust.data.mixing import active_power, active_span, pick, uniform
from torch_robust.data.read_speech import RATE
from torch_robust.features.spectra import hop_at
from torch_robust.training.sounds import singing

HOP = hop_at(RATE)
_BRIDGED = 15  # Frames. A shorter gap is part of the speech.

Voice = Callable[[Tensor, Generator], Tensor]


def widened(labels: Tensor, reach: int) -> Tensor:
    """True within ``reach`` frames of a true one."""
    return max_pool1d(labels[None].float(), 2 * reach + 1, 1, reach)[0] > 0


def spoken(speech: Tensor, generator: Generator) -> Tensor:
    return speech


def sung(speech: Tensor, generator: Generator) -> Tensor:
    return singing.sung([speech], generator)


def _under_envelope(speech: Tensor, source: Tensor, gains: Tensor | float = 1.0) -> Tensor:
    window = torch.hann_window(512)
    spectra, source = torch.stft(torch.stack([speech, source]), 512, 128, window=window, return_complex=True)
    smoothing = torch.hann_window(21)[None, None]  # Across 300 Hz, which hides the harmonics.
    power = torch.conv1d(spectra.abs().square().T[:, None], smoothing, padding="same")[:, 0].T
    return torch.istft(source * power.sqrt() * gains, 512, 128, window=window, length=len(speech))


def whispered(speech: Tensor, generator: Generator) -> Tensor:
    """Noise under the speech's spectral envelope, without the low frequencies that the voice gave it."""
    breath = torch.randn(len(speech), generator=generator)
    hertz = torch.fft.rfftfreq(512, 1 / RATE)[:, None]
    return _under_envelope(speech, breath, (1 + (uniform(400, 1500, generator) / hertz.clamp_min(1)) ** 4).rsqrt())


def chanted(speech: Tensor, generator: Generator) -> Tensor:
    """All the words, which ``sung`` does not keep, on notes of half a second with vibrato."""
    semitones = torch.randint(12, (1 + 2 * len(speech) // RATE,), generator=generator).repeat_interleave(RATE // 2)
    vibrato = 0.3 * (torch.arange(len(speech)) * 2 * torch.pi * 5.5 / RATE).sin()
    hertz = uniform(110, 190, generator) * 2 ** ((semitones[: len(speech)] + vibrato) / 12)
    return _under_envelope(speech, singing._pulses(hertz))


def labelled(speech: Tensor) -> tuple[Tensor, Tensor]:
    """Whole frames at unit active power, and which are speech: within 20 dB of that, or in a short gap."""
    start, end = active_span(speech, RATE)
    speech = speech[max(0, start - 5 * HOP) : end + 5 * HOP]
    speech = pad(speech - speech.mean(), (0, -len(speech) % HOP)) / active_power(speech, RATE) ** 0.5
    is_loud = pad(speech.view(-1, HOP).square().mean(1) > 0.01, (_BRIDGED, _BRIDGED))
    closed = ~widened(~widened(is_loud, _BRIDGED // 2), _BRIDGED // 2)
    return speech, closed[_BRIDGED:-_BRIDGED]


def talk(
    utterances: Sequence[Tensor], seconds: int, generator: Generator, voice: Voice = spoken, spread_db: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The waveform and its labels. Turns of up to 5 s lie up to ``spread_db`` above unit active power."""
    frames = seconds * RATE // HOP
    waveform = torch.zeros(frames, HOP)
    labels = torch.zeros(frames, dtype=torch.bool)
    place = pick(100, generator)
    while place < frames:
        utterance = utterances[pick(len(utterances), generator)]
        speech, is_speech = labelled(voice(utterance, generator))
        count = min(25 + pick(225, generator), len(is_speech), frames - place)
        first = pick(len(is_speech) - count + 1, generator)
        gain = 10 ** (spread_db * pick(2, generator) / 20)
        waveform[place : place + count] = gain * speech.view(-1, HOP)[first : first + count]
        labels[place : place + count] = is_speech[first : first + count]
        place += count + 20 + pick(180, generator)
    return waveform.flatten(), labels
