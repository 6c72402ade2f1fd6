"""The Algonquin op against plain PyTorch, and how it scales. Run it through speed.py."""

import functools
from collections.abc import Callable

import speed_limit
import torch
from measure import best, peak_megabytes, race
from torch import Tensor
from torch.nn.functional import softplus

from torch_robust import GaussianMixture, MelFrontEnd, Mixture, functional
from torch_robust.data import demo

FRAMES = 4096
CHUNKS = 8, 16, 32, 64, 128  # Frames. Without chunks, eager PyTorch leaves the cache and is several times slower.


def plain(noisy: Tensor, speech: Mixture, noise: Mixture) -> Tensor:
    """Means and variances of ``(frames, bands)`` under one noise Gaussian, in the fewest and cheapest operations.

    Only the difference of speech and noise is iterated, and the first pass's model is shared by all frames.
    """
    weights, mean, variance = speech
    _, noise_mean, noise_variance = noise
    observed = (noisy - noise_mean)[:, None]
    gap = mean - noise_mean
    shift = None
    for remaining in (2, 1, 0):
        point = gap if shift is None else gap + shift
        a = point.sigmoid()
        b = 1 - a
        residual = observed - softplus(point)
        if shift is not None:
            residual = torch.addcmul(residual, a, shift)
        to_speech = a * variance
        to_noise = b * noise_variance
        spread = torch.addcmul(torch.addcmul(a.new_tensor(0.05), a, to_speech), b, to_noise)
        pull = residual / spread
        if remaining:
            shift = (to_speech - to_noise) * pull
    evidence = torch.addcmul(spread.log(), residual, pull).sum(-1)
    probs = (weights.log() - 0.5 * evidence).softmax(-1)[:, None]
    means = torch.addcmul(mean, to_speech, pull)
    average = probs @ means
    own = torch.addcdiv(variance, to_speech.square(), spread, value=-1)
    offsets = means - average
    return torch.stack([average[:, 0], (probs @ torch.addcmul(own, offsets, offsets))[:, 0]])


def plain_to_fuse(noisy: Tensor, speech: Mixture, noise: Mixture) -> Tensor:
    """The same for a compiler: components lie last to fill its vectors, and one exponential serves each pass."""
    weights, mean, variance = speech
    _, noise_mean, noise_variance = noise
    mean = mean.T.contiguous()
    variance = variance.T.contiguous()
    observed = (noisy - noise_mean)[..., None]
    gap = mean - noise_mean.T
    shift = 0
    for _ in range(3):
        point = gap + shift
        ratio = (-point.abs()).exp()
        a = torch.where(point > 0, 1, ratio) / (1 + ratio)
        residual = observed - point.relu() - (1 + ratio).log() + a * shift
        to_speech = a * variance
        to_noise = (1 - a) * noise_variance.T
        spread = a * to_speech + (1 - a) * to_noise + 0.05
        pull = residual / spread
        shift = (to_speech - to_noise) * pull
    probs = (weights.log() - 0.5 * (residual * pull + spread.log()).sum(1, keepdim=True)).softmax(-1)
    means = mean + to_speech * pull
    average = (probs * means).sum(-1, keepdim=True)
    own = variance - to_speech.square() / spread
    return torch.stack([average[..., 0], (probs * (own + (means - average).square())).sum(-1)])


def chunked(function: Callable[..., Tensor], size: int, noisy: Tensor, speech: Mixture, noise: Mixture) -> Tensor:
    return torch.cat([function(part, speech, noise) for part in noisy.split(size)], 1)


def ours(noisy: Tensor, speech: Mixture, noise: Mixture, **settings: object) -> Tensor:
    return torch.cat(functional.algonquin(noisy[None], speech, noise, **settings)[:2])


def problem(frames: int, components: int, bands: int, device: str) -> tuple[Tensor, Mixture, Mixture]:
    def mixture(count: int) -> Mixture:
        parts = torch.randn(count).softmax(0), 2 * torch.randn(count, bands), 0.3 + torch.rand(count, bands)
        return Mixture(*(part.to(device).requires_grad_() for part in parts))

    return (1 + torch.randn(frames, bands, device=device)).requires_grad_(), mixture(components), mixture(1)


@torch.no_grad()
def speech_problem(frames: int, device: str) -> tuple[Tensor, Mixture, Mixture]:
    """The demo's words in white noise at 10 dB, under a prior fitted to them. More components carry weight here."""
    mel = MelFrontEnd(8000)
    waveform = torch.cat([item.waveform for item in demo(8000).train])
    hiss = torch.randn_like(waveform) * waveform.std() * 10**-0.5
    clean, noisy, noise = mel(torch.stack([waveform, waveform + hiss, hiss])).log_mel
    prior = GaussianMixture(256, mel.bands)
    prior.fit([clean])
    mixtures = prior.mixture(), (torch.ones(1), noise.mean(0, keepdim=True), noise.var(0, keepdim=True))

    def leaf(tensor: Tensor) -> Tensor:
        return tensor.to(device, copy=True).requires_grad_()

    return leaf(noisy[:frames]), *(Mixture(*map(leaf, mixture)) for mixture in mixtures)


def calls(function: Callable[..., Tensor], inputs: tuple) -> tuple[Callable[[], object], Callable[[], object]]:
    """Forward alone, and forward with backward."""
    return torch.no_grad()(lambda: function(*inputs)), lambda: function(*inputs).sum().backward()


def algonquin(device: str) -> None:
    rivals = {f"eager, chunks of {size}": functools.partial(chunked, plain, size) for size in CHUNKS}
    for function in (plain, plain_to_fuse):
        compiled = torch.compile(function, dynamic=False)
        for size in (64, FRAMES):
            rivals[f"compiled {function.__name__}, chunks of {size}"] = functools.partial(chunked, compiled, size)
    own = {
        "reference": functools.partial(ours, backend="torch"),
        "fused": ours,
        "fused, shortlist of 32": functools.partial(ours, shortlist=32),
    }
    problems = {"random": problem(FRAMES, 256, 23, device), "speech": speech_problem(FRAMES, device)}
    for kind, inputs in problems.items():
        with torch.no_grad():
            difference = max((ours(*inputs) - rival(*inputs)).abs().max() for rival in rivals.values())
        print(f"{kind}: largest difference from a plain version {difference:.1e}")
        for which, title in enumerate(("forward", "with backward")):
            times = race({name: calls(function, inputs)[which] for name, function in (rivals | own).items()}, 3)
            strongest = min(times[name] for name in rivals)
            for name, taken in times.items():
                print(
                    f"{kind} {title:14} {name:39} {FRAMES / taken:9,.0f} frames/s {strongest / taken:6.2f} x the best"
                )


def limit(device: str) -> None:
    multiply_adds, divisions = speed_limit.rates()
    print(f"one core: {multiply_adds / 1e9:.1f} G multiply-adds and {divisions / 1e9:.1f} G divisions a second")
    cells = min(multiply_adds / speed_limit.MULTIPLY_ADDS, divisions / speed_limit.DIVISIONS)
    bound = torch.get_num_threads() * cells / (256 * 23)
    forward, _ = calls(ours, speech_problem(FRAMES, "cpu"))
    print(
        f"they allow {bound:,.0f} frames/s on these threads, of which we reach {FRAMES / best(forward, 9) / bound:.0%}"
    )


def scaling(device: str) -> None:
    print("frames components bands   forward ms, MB   with backward ms, MB")
    for shape in ((2000, 256, 23), (20000, 256, 23), (2000, 64, 23), (2000, 1024, 23), (2000, 256, 80)):
        pair = calls(ours, problem(*shape, device))
        cells = (f"{1000 * best(call, 7):12.1f} {peak_megabytes(call, device):5.1f}" for call in pair)
        print("{:6} {:10} {:5}".format(*shape), *cells)
    eager = calls(functools.partial(chunked, plain, 64), problem(2000, 256, 23, device))[1]
    print(f"chunked eager autograd at 2000, 256, 23: {peak_megabytes(eager, device):.0f} MB")
