"""A small network learns a mask through cluster reconstruction, from the error of the cleaned features alone.

    python examples/train_mask.py [STEPS]

It never sees an oracle mask. Errors are mean squares in log mel, on the test part of the synthetic digits.
"""

import sys

import torch
from torch import Tensor, nn

from torch_robust import MelFrontEnd
from torch_robust.data import Utterance, add_noise, demo
from torch_robust.environment import QuietFramesNoise
from torch_robust.missing import ClusterReconstruction, NoiseMask, oracle_mask

RATE = 8000
torch.manual_seed(0)
corpus = demo(RATE)
mel = MelFrontEnd(RATE)
reconstruction = ClusterReconstruction(mel.bands, clusters=32)
reconstruction.fit([mel(item.waveform[None]).log_mel[0] for item in corpus.train]).requires_grad_(False)
network = nn.Sequential(nn.Conv1d(mel.bands, 64, 5, padding=2), nn.GELU(), nn.Conv1d(64, mel.bands, 1), nn.Sigmoid())


def mixed(item: Utterance) -> list[Tensor]:
    """The log mel of speech in white noise at 0 to 10 dB, of the speech, and of the noise."""
    noisy = add_noise(item.waveform, torch.randn_like(item.waveform), 10 * torch.rand(()).item(), RATE)
    return [mel(part[None]).log_mel for part in (noisy, item.waveform, noisy - item.waveform)]


def learnt_mask(noisy: Tensor) -> Tensor:
    above_noise = noisy - QuietFramesNoise()(noisy).means
    return network(above_noise.mT).mT


def error(noisy: Tensor, mask: Tensor, clean: Tensor) -> Tensor:
    return (reconstruction(noisy, mask).mean - clean).square().mean()


test = [mixed(item) for item in corpus.test[:10]]


@torch.no_grad()
def report(name: str, masks: list[Tensor]) -> None:
    errors = [error(noisy, mask, clean) for mask, (noisy, clean, _) in zip(masks, test, strict=True)]
    print(f"{name}: {torch.stack(errors).mean():.2f}")


report("oracle mask", [oracle_mask(clean, noise) for _, clean, noise in test])
report("NoiseMask", [NoiseMask()(noisy, QuietFramesNoise()(noisy)) for noisy, _, _ in test])
report("network, untrained", [learnt_mask(noisy) for noisy, _, _ in test])
optimizer = torch.optim.Adam(network.parameters(), 0.005)
for step in range(int(sys.argv[1]) if len(sys.argv) > 1 else 300):
    noisy, clean, _ = mixed(corpus.train[step % len(corpus.train)])
    optimizer.zero_grad()
    error(noisy, learnt_mask(noisy), clean).backward()
    optimizer.step()
report("network, trained", [learnt_mask(noisy) for noisy, _, _ in test])
