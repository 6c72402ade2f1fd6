"""The Algonquin op against plain PyTorch, and how it scales. Run it through speed.py."""

import functools
from collections.abc import Callable

import torch
from measure import best, peak_megabytes, race
from torch import Tensor

from torch_robust import Mixture, functional

CHUNK = 64  # Frames. Plain PyTorch is several times slower without chunks.


def plain(noisy: Tensor, speech: Mixture, noise: Mixture) -> Tensor:
    """Means and variances of ``(frames, bands)`` as one would write them, with one noise Gaussian."""
    noisy = noisy[:, None]
    weights, mean, variance = speech
    _, noise_mean, noise_variance = noise
    x = mean
    n = noise_mean
    for _ in range(3):
        a = (x - n).sigmoid()
        b = 1 - a
        residual = noisy - torch.logaddexp(x, n) - a * (mean - x) - b * (noise_mean - n)
        spread = a * a * variance + b * b * noise_variance + 0.05
        pull = residual / spread
        x = mean + variance * a * pull
        n = noise_mean + noise_variance * b * pull
    probs = (weights.log() - 0.5 * (residual * pull + spread.log()).sum(-1)).softmax(-1)[..., None]
    average = (probs * x).sum(1, keepdim=True)
    own = variance - (a * variance).square() / spread
    return torch.stack([average[:, 0], (probs * (own + (x - average).square())).sum(1)])


def chunked(function: Callable[..., Tensor], noisy: Tensor, speech: Mixture, noise: Mixture) -> Tensor:
    return torch.cat([function(part, speech, noise) for part in noisy.split(CHUNK)], 1)


def ours(noisy: Tensor, speech: Mixture, noise: Mixture, **settings: object) -> Tensor:
    return torch.cat(functional.algonquin(noisy[None], speech, noise, **settings)[:2])


def problem(frames: int, components: int, bands: int, device: str) -> tuple[Tensor, Mixture, Mixture]:
    def mixture(count: int) -> Mixture:
        parts = torch.randn(count).softmax(0), 2 * torch.randn(count, bands), 0.3 + torch.rand(count, bands)
        return Mixture(*(part.to(device).requires_grad_() for part in parts))

    return (1 + torch.randn(frames, bands, device=device)).requires_grad_(), mixture(components), mixture(1)


def calls(function: Callable[..., Tensor], inputs: tuple) -> tuple[Callable[[], object], Callable[[], object]]:
    """Forward alone, and forward with backward."""
    return torch.no_grad()(lambda: function(*inputs)), lambda: function(*inputs).sum().backward()


def algonquin(device: str) -> None:
    frames = 64 * CHUNK
    inputs = problem(frames, 256, 23, device)
    rivals = {
        "chunked eager": functools.partial(chunked, plain),
        "torch.compile": functools.partial(chunked, torch.compile(plain)),
        "reference": functools.partial(ours, backend="torch"),
        "fused": ours,
    }
    with torch.no_grad():
        expected = rivals["chunked eager"](*inputs)
        print(f"largest difference from the plain version: {(ours(*inputs) - expected).abs().max():.1e}")
    rivals["fused, shortlist of 32"] = functools.partial(ours, shortlist=32)
    for which, title in enumerate(("forward", "forward and backward")):
        times = race({name: calls(function, inputs)[which] for name, function in rivals.items()}, 5 - 3 * which)
        for name, taken in times.items():
            print(f"{title:21} {name:23} {frames / taken:9,.0f} frames/s {times['chunked eager'] / taken:6.1f} x eager")


def scaling(device: str) -> None:
    print("frames components bands   forward ms, MB   with backward ms, MB")
    for shape in ((2000, 256, 23), (20000, 256, 23), (2000, 64, 23), (2000, 1024, 23), (2000, 256, 80)):
        pair = calls(ours, problem(*shape, device))
        cells = (f"{1000 * best(call, 7):12.1f} {peak_megabytes(call, device):5.1f}" for call in pair)
        print("{:6} {:10} {:5}".format(*shape), *cells)
    eager = calls(functools.partial(chunked, plain), problem(2000, 256, 23, device))[1]
    print(f"chunked eager autograd at 2000, 256, 23: {peak_megabytes(eager, device):.0f} MB")
