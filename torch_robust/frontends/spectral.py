"""Front ends that clean a spectrum finer than the mel one, and infer the features from the result."""

import itertools
import math
from typing import Any, Self, cast

import torch
from torch import Tensor

from torch_robust._utils import checks, storage
from torch_robust._utils.chunking import in_blocks, is_plain_inference
from torch_robust._utils.modules import narrowed
from torch_robust._utils.padding import is_one_frame, masked, stretch, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.features import spectra as stft
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.base import Cleaned, FrontEnd, State, Streamed, dry_share, load_front_end
from torch_robust.frontends.loading import PRETRAINED_RATES, named_folder, packaged_name_of
from torch_robust.frontends.mel_cleaner import MelCleaner, mel_views
from torch_robust.frontends.networks import built_network, network_settings
from torch_robust.frontends.robust import RobustFrontEnd
from torch_robust.frontends.spectral_cleaner import SpectralCleaner, amplitude_gain
from torch_robust.frontends.speech_detector import SpeechDetector
from torch_robust.frontends.stream_state import StreamState

KIND = "spectral front end"
_BLOCK_SECONDS = 40
_MEL_CONTEXT_SECONDS = 3  # What ``MelCleaner`` sees, beyond the context of the spectra.


class SpectralFrontEnd(FrontEnd):
    """A network proposes priors for every STFT band, and Algonquin infers the speech. One model serves all rates.

    Args:
        front_end: Computes the noisy features.
        causal: Use no later frame.
        mel_channels, variance_scale: The size and the calibration of ``MelCleaner``.
        inference, notch, adaptive_dry: See ``SpectralCleaner``.
        network: A name in ``networks.NETWORKS``.
        sizes: That network's arguments.
    """

    _kind = KIND

    def __init__(
        self,
        front_end: MelFrontEnd,
        *,
        causal: bool,
        mel_channels: int,
        inference: bool,
        notch: bool = False,
        adaptive_dry: bool = False,
        variance_scale: float = 1.0,
        network: str = "convolutional",
        **sizes: Any,
    ) -> None:
        super().__init__(front_end)
        self.cleaner = MelCleaner(causal=causal, channels=mel_channels, variance_scale=variance_scale)
        prior_network = built_network(network, causal, sizes)
        self.spectral = SpectralCleaner(
            prior_network, causal=causal, inference=inference, notch=notch, adaptive_dry=adaptive_dry
        )
        self._detector = self._new_detector()

    def _new_detector(self) -> SpeechDetector:
        return SpeechDetector("causal" if self.causal else "spectral").to(next(self.buffers()).device)

    @property
    def causal(self) -> bool:
        return self.spectral.causal

    @property
    def context_seconds(self) -> int:
        return self.spectral.network.context_seconds

    def hop_at(self, sample_rate: int) -> int:
        return stft.hop_at(sample_rate)

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """A preset takes the place of the native features, so their network stays frozen."""
        super().requires_grad_(requires_grad)
        if self.preset is not None:
            self.cleaner.requires_grad_(False)
        return self

    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        return self.estimate_in(self.front_end, waveform, lengths)

    @narrowed
    def estimate_in(self, front_end: MelFrontEnd, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        """``estimate``, at the rate and in the mel bands of another ``front_end``."""
        checks.waveform(waveform)
        if not self._is_long(waveform, front_end.sample_rate):
            return self._estimate_whole(front_end, waveform, lengths)
        hop = front_end.hop
        frames = (waveform.shape[1] - front_end.width) // hop + 1

        def estimated(first: int, last: int) -> tuple[Tensor, ...]:
            end = None if last == frames else last * hop + front_end.width
            return self._estimate_whole(front_end, *stretch(waveform, lengths, first * hop, end))[:3]

        def counted(seconds: int) -> int:
            """Mel frames, such that every block has its spectra on the same grid."""
            period = math.lcm(hop, self.hop_at(front_end.sample_rate))
            return math.ceil(seconds * front_end.sample_rate / period) * period // hop

        context = counted(self.context_seconds + _MEL_CONTEXT_SECONDS)
        mean, variance, noisy = in_blocks(estimated, frames, counted(_BLOCK_SECONDS), context)
        samples = torch.full((len(waveform),), waveform.shape[1]) if lengths is None else lengths
        frame_lengths = ((samples.to(waveform.device, torch.int64) - front_end.width) // hop + 1).clamp_min(0)
        return Cleaned(mean, variance, noisy, frame_lengths)

    def _estimate_whole(self, front_end: MelFrontEnd, waveform: Tensor, lengths: Tensor | None) -> Cleaned:
        views, frame_lengths = mel_views(waveform, lengths, front_end, self.spectral)
        mean, variance = self.cleaner(views, front_end.centres_hz, frame_lengths)
        return Cleaned(mean, variance, views.noisy, frame_lengths)

    def _is_long(self, waveform: Tensor, rate: int) -> bool:
        """Whether it is cleaned in blocks, so that memory does not grow with it."""
        tensors = itertools.chain([waveform], self.parameters())
        return is_plain_inference(tensors) and waveform.shape[1] > 1.5 * _BLOCK_SECONDS * rate

    def _with_every_parameter(self, waveform: Tensor) -> Tensor:
        """A waveform does not need the network of the features, but DDP waits for every gradient: these are zero."""
        unused = [parameter.flatten() for parameter in self.cleaner.parameters() if parameter.requires_grad]
        return waveform + torch.cat(unused)[:0].sum() if unused and torch.is_grad_enabled() else waveform

    def _enhance(self, waveform: Tensor, lengths: Tensor | None, dry: float, rate: int) -> Tensor:
        if not self._is_long(waveform, rate):
            return self._with_every_parameter(self.spectral.enhance(waveform, lengths, rate, dry))

        def cleaned(first: int, last: int) -> tuple[Tensor]:
            return (self.spectral.enhance(*stretch(waveform, lengths, first, last), rate, dry),)

        second = stft.FRAMES_PER_SECOND * self.hop_at(rate)
        return in_blocks(cleaned, waveform.shape[1], _BLOCK_SECONDS * second, self.context_seconds * second)[0]

    def _mixed(self, cleaned: Tensor, noisy: Tensor, dry: float) -> Tensor:
        return self.spectral.mixed(cleaned, noisy, dry, self.hop_at(self.sample_rate))

    def initial_state(self, batch_size: int = 1, *, sample_rate: int | None = None) -> State:
        if not self.causal:
            return super().initial_state(batch_size, sample_rate=sample_rate)
        return self._zero_state(checks.integer("batch_size", batch_size), self.hop_at(self._rate(sample_rate)))

    @torch.no_grad()
    def _zero_state(self, batch_size: int, hop: int, *, detects: bool = False) -> State:
        silence = self.front_end.window.new_zeros(batch_size, hop)
        _, parts = self._step(silence, torch.ones_like(silence), StreamState(), hop, 0.0, detects=detects)
        return {name: torch.zeros_like(part, memory_format=torch.contiguous_format) for name, part in parts.items()}

    @narrowed
    def step(self, chunk: Tensor, state: State, lengths: Tensor | None = None, *, dry: float | None = None) -> Streamed:
        if not self.causal:
            return super().step(chunk, state, lengths, dry=dry)
        checks.waveform(chunk)
        batch, hop = state["input"].shape
        if chunk.shape[0] != batch or chunk.shape[1] % hop or not chunk.shape[1]:
            raise ValueError(
                f"this state takes chunks of shape ({batch}, a multiple of {hop}), got {tuple(chunk.shape)}; "
                "StreamingEnhancer takes chunks of any length"
            )
        valid = valid_steps(chunk, lengths)
        chunk = masked(widened(chunk), valid)
        checks.sound(chunk)
        cleaned, state = self._step(chunk, valid.to(chunk.dtype), StreamState(state), hop, dry_share(self, dry))
        return Streamed(self._with_every_parameter(cleaned), state)

    def _step(
        self, chunk: Tensor, mask: Tensor, state: StreamState, hop: int, dry: float, *, detects: bool = False
    ) -> Streamed:
        """``mask`` is one for the samples of the stream, and zero for padding.

        If it ``detects``, the state ends in the probability of speech in each hop of the output.
        """
        samples = state.extend("input", chunk, hop)
        mask = state.extend("input_mask", mask, hop)
        is_one_hop = is_one_frame(chunk, before=hop - 1)  # ONNX would gather that frame sample by sample.
        spectra = stft.analyse(
            *(part[:, None] if is_one_hop else part.unfold(1, 2 * hop, hop) for part in (samples, mask))
        )
        posterior = self.spectral(spectra, spectra.new_ones(*spectra.shape[:2], 1), state.within("network"))
        frames = self.spectral.filtered_frames(spectra, amplitude_gain(posterior.mean), state)
        overlaps = state.extend("overlap", frames[..., hop:], 1)
        cleaned = (overlaps[:, :-1] + frames[..., :hop]).flatten(1) * mask[:, :-hop]
        noisy = samples[:, :-hop]
        mixed = self.spectral.mixed(cleaned, noisy, dry, hop, state)
        if detects:
            state.keep("speech", self._detector.step(cleaned, noisy, mask[:, :-hop], hop, state.within("detector")))
        return Streamed(mixed, state.latest)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Another packaged model's weights are refused by name, even where ``strict=False`` would skip them all."""
        given = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        if given.keys() != self.state_dict().keys() and (name := packaged_name_of(given)):
            raise RuntimeError(
                f'these weights are those of a "{name}" front end, and do not fit this one; '
                f'build it with RobustFrontEnd.pretrained(name="{name}")'
            )
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _architecture(self) -> dict[str, Any]:
        other_rates = [MelFrontEnd(rate).settings() for rate in PRETRAINED_RATES if rate != self.sample_rate]
        architecture = {
            "causal": self.causal,
            "mel_channels": self.cleaner.network.first.out_features,
            "inference": self.spectral.likelihood is not None,
            "notch": self.spectral.notch,
            "adaptive_dry": self.spectral.adaptive_dry,
            "variance_scale": self.cleaner.variance_scale,
        }
        return {
            "front_ends": [self.front_end.settings(), *other_rates],
            "architecture": architecture | network_settings(self.spectral.network),
        }

    @staticmethod
    def _from_description(description: dict[str, Any], sample_rate: int | None) -> FrontEnd:
        rate = sample_rate or description["front_ends"][0]["sample_rate"]
        settings = min(description["front_ends"], key=lambda settings: abs(settings["sample_rate"] - rate))
        return SpectralFrontEnd(MelFrontEnd(**settings), **description["architecture"])._with_settings(description)


def start_from(name_or_folder: str, module: SpectralFrontEnd, key: str) -> SpectralFrontEnd:
    """Give ``module`` the weights of a stored model, and return that model. ``key`` names the architecture's config."""
    folder = named_folder(name_or_folder, module.sample_rate)
    _, tensors = storage.read_model(folder, KIND)
    try:
        module.load_state_dict(tensors)
    except RuntimeError:
        raise ValueError(
            f"start_from={name_or_folder} has another architecture, so its weights do not fit {key}; "
            f"copy that of {folder / storage.DESCRIPTION}"
        ) from None
    return cast(SpectralFrontEnd, load_front_end(folder))


RobustFrontEnd.register(SpectralFrontEnd)  # What ``RobustFrontEnd.pretrained`` gives has always passed ``isinstance``.
