"""Short training runs that compare networks for ``general-v2`` and ``live-v2``, by their loss on dev scenes.

    python benchmarks/network_trials.py convolutional wide attentive recurrent --seconds 240
    python benchmarks/network_trials.py general late_reverberation second_pass --steps 400 --seeds 0 1

The first line trains from random weights for equal CPU time. The second starts from ``general``, and changes its
model-based part. Each run uses one core, and needs bfloat16 to be quick.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, logsigmoid, scaled_dot_product_attention

from torch_robust import RobustFrontEnd
from torch_robust._utils.padding import zero_extended
from torch_robust.data.noises import seeded
from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.experiments.feeding import room_scenes
from torch_robust.training import scenes
from torch_robust.training.tasks.spectra import SpectralObjective
from torch_robust.features.spectra import BANDS
from torch_robust.frontends.cells import infer_speech, proposed_priors
from torch_robust.frontends.history import History
from torch_robust.frontends.networks import inputs
from torch_robust.frontends.networks.convolutional import ConvolutionalNetwork
from torch_robust.frontends.networks.layers import PATCH, from_patches, patches
from torch_robust.frontends.networks.recurrent import Recurrence, RecurrentNetwork
from torch_robust.frontends.spectral_cleaner import SpectralCleaner
from torch_robust.kernels.scan.layout import SLOWEST_DECAY
from torch_robust.kernels.scan.reference import recur
from torch_robust.training.optimizers import Muon
from torch_robust.training.sounds.pool import Sounds

BATCH = 8
DEV_PARTS = {"close": slice(0, 12), "rooms": slice(12, 18), "quiet": slice(18, 20)}  # In batches.


class Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Linear(width, 3 * width)
        self.back = nn.Linear(width, width, bias=False)

    def forward(self, cells: Tensor, mask: Tensor | None, history: History | None) -> Tensor:
        projected = self.project(layer_norm(cells, cells.shape[-1:]))[:, :, 0]
        queries, keys, values = projected.unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4).float()
        with torch.autocast("cpu", enabled=False):
            attended = scaled_dot_product_attention(queries, keys, values)
        return cells + self.back(attended.transpose(1, 2).flatten(2))[:, :, None]


def attentive() -> ConvolutionalNetwork:
    network = ConvolutionalNetwork(causal=False, channels=32, width=256)
    for stage in network.stages:
        stage.whole.insert(1, Attention(256))
    return network


class _FromGeneral(ConvolutionalNetwork):
    """``general``, with the log power as a last feature and a likelihood for a first posterior."""

    def __init__(self) -> None:
        super().__init__(causal=False, channels=32, width=128)
        self.load_state_dict(RobustFrontEnd.pretrained(name="general").spectral.network.state_dict())
        self.likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.1, bands=BANDS)

    def input_features(self, spectra: Tensor, mask: Tensor, history: History | None) -> Tensor:
        log_power = inputs.band_power(spectra).log()[:, :, None]
        return torch.cat([super().input_features(spectra, mask, history), log_power], 2)

    def forward(self, features: Tensor, mask: Tensor | None, history: History | None) -> Tensor:
        return self.outputs(features[:, :, :-1], features[:, :, -1])

    def outputs(self, features: Tensor, log_power: Tensor) -> Tensor:
        return super().forward(features, None, None)

    def first_layers(self, features: Tensor) -> tuple[Tensor, Tensor]:
        local = self.first(patches(features))
        local = self.local(local + self.places.to(local.dtype), None, None)
        return self.stages[0](local, 0.0, None, None)

    def speech(self, outputs: Tensor) -> Tensor:
        return infer_speech(0.0, proposed_priors(outputs), self.likelihood).mean


class LateReverberation(_FromGeneral):
    """A third source: the inferred speech, 60 ms later and decaying, at rates the network sets."""

    def __init__(self) -> None:
        super().__init__()
        self.room = nn.Linear(self.channels, 2 * PATCH)
        self.room.weight.data.mul_(0.1)

    def outputs(self, features: Tensor, log_power: Tensor) -> Tensor:
        local, _ = self.stages[1](*self.first_layers(features), None, None)
        outputs = from_patches(self.last(local)).float()
        share, decay = from_patches(self.room(local)).float().unbind(2)
        speech_power = zero_extended((self.speech(outputs) + log_power).exp(), 3, 0)[:, :-3]
        late = recur(SLOWEST_DECAY * decay.sigmoid(), (share - 3).sigmoid() * speech_power)
        speech, noise, *variances = outputs.unbind(2)
        # Noise and reverberation add in power, and their sum is bounded by the observation, as the noise alone was.
        total = torch.logaddexp(2 * logsigmoid(noise), (late + inputs.SILENCE).log() - log_power).clamp_max(-1e-3)
        return torch.stack([speech, (total / 2).exp().logit(), *variances], 2)


class SecondPass(_FromGeneral):
    """The second stage is given the whole clip's mean speech and noise, by the posterior of the first."""

    def __init__(self) -> None:
        super().__init__()
        self.early = nn.Linear(self.channels, self.last.out_features)
        self.early.load_state_dict(self.last.state_dict())
        self.statistics = nn.Linear(3 * PATCH, self.channels, bias=False)
        nn.init.zeros_(self.statistics.weight)

    def outputs(self, features: Tensor, log_power: Tensor) -> Tensor:
        local, whole = self.first_layers(features)
        speech_share = self.speech(from_patches(self.early(local)).float()).clamp_max(0).exp()
        shares = torch.stack([speech_share, 1 - speech_share], 2) + 1e-4
        log_power = log_power[:, :, None]
        deviations = log_power - (shares * log_power).sum(1, keepdim=True) / shares.sum(1, keepdim=True)
        local = local + self.statistics(patches(torch.cat([deviations / 3, shares[:, :, :1]], 2)))
        local, _ = self.stages[1](local, whole, None, None)
        return from_patches(self.last(local)).float()


def extended(layer: Callable[[int], nn.Module]) -> _FromGeneral:
    """With one more layer in each stage's view of the whole spectrum, which at first changes nothing."""
    network = _FromGeneral()
    for stage in network.stages:
        stage.whole.insert(1, layer(network.width))
        nn.init.zeros_(stage.whole[1].back.weight)
    return network


def _cleaner(network: Callable[..., nn.Module], **settings: int) -> SpectralCleaner:
    return SpectralCleaner(network(**settings), causal=bool(settings.get("causal")))


TRIALS = {
    "convolutional": partial(_cleaner, ConvolutionalNetwork, causal=False, channels=32, width=128),
    "wide": partial(_cleaner, ConvolutionalNetwork, causal=False, channels=48, width=256),
    "attentive": partial(_cleaner, attentive),
    "recurrent": partial(_cleaner, RecurrentNetwork, causal=False, channels=32, width=256, stages=2, depth=1),
    "causal_convolutional": partial(_cleaner, ConvolutionalNetwork, causal=True, channels=32, width=128),
    "causal_recurrent": partial(_cleaner, RecurrentNetwork, causal=True, channels=32, width=160, stages=1, depth=2),
    "general": partial(_cleaner, _FromGeneral),
    "general_attentive": partial(_cleaner, partial(extended, Attention)),
    "general_recurrent": partial(_cleaner, partial(extended, Recurrence)),
    "late_reverberation": partial(_cleaner, LateReverberation),
    "second_pass": partial(_cleaner, SecondPass),
    "mask": lambda: SpectralCleaner(_FromGeneral(), causal=False, inference=False),
}


def train(objective: SpectralObjective, sounds: Sounds, seed: int, options: argparse.Namespace) -> int:
    """Train until the steps or the seconds are used up, and return the steps taken."""
    network = objective.cleaner.network
    hidden = set(network.hidden_matrices())
    others = [parameter for parameter in objective.parameters() if parameter not in hidden]
    optimizers = [
        Muon([{"params": list(hidden)}], weight_decay=0.05, dtype=torch.bfloat16),
        torch.optim.AdamW(others, weight_decay=0.0, betas=(0.9, 0.98)),
    ]
    peak = 0.0015 if isinstance(network, _FromGeneral) else 0.004
    step = 0
    start = time.process_time()
    while (done := step / options.steps if options.steps else (time.process_time() - start) / options.seconds) < 1:
        batch = scenes.stacked([room_scenes.scene(sounds, seeded(seed, step, item)) for item in range(BATCH)], "cpu")
        objective.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = objective(batch, step)
        loss.backward()
        nn.utils.clip_grad_norm_(objective.parameters(), 5.0)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = peak * min(done / 0.05, 1 - done)
            optimizer.step()
        step += 1
    return step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="+", choices=TRIALS)
    parser.add_argument("--seconds", type=float, default=240)
    parser.add_argument("--steps", type=int, help="train for equal steps instead")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    torch.set_num_threads(1)
    sounds = room_scenes.training_sounds()
    dev = room_scenes.dev_scenes()
    batches = [scenes.stacked(dev[first : first + BATCH], "cpu") for first in range(0, len(dev), BATCH)]
    for name in options.trials:
        for seed in options.seeds:
            torch.manual_seed(seed)
            objective = SpectralObjective(TRIALS[name](), compiled=False)
            steps = train(objective, sounds, seed, options)
            with torch.no_grad():
                losses = torch.stack([objective(batch, 0) for batch in batches])
            parts = ", ".join(f"{part} {losses[span].mean():.2f}" for part, span in DEV_PARTS.items())
            weights = sum(parameter.numel() for parameter in objective.parameters())
            print(f"{name}, seed {seed}: {weights} weights, {steps} steps, dev loss {parts}", flush=True)


if __name__ == "__main__":
    main()
