"""How many times faster than real time each denoiser cleans a whole file on one core.

python benchmarks/front_end_speed.py
"""

import torch
from measure import race
from peers import PEERS, RATE, front_end
from speech_sets import close

from torch_robust.frontends.loading import PRETRAINED_NAMES


def main() -> None:
    torch.set_num_threads(1)
    files = [utterance.waveform for utterance in close("dev")[:2]]
    seconds = sum(map(len, files)) / RATE

    cleaners = {name: lambda waveform, peer=peer: peer(waveform.numpy(), RATE) for name, peer in PEERS.items()}
    for name in PRETRAINED_NAMES:
        module = front_end(name, RATE)
        cleaners[name] = lambda waveform, module=module: module.enhance(waveform[None])
        cleaners[f"{name}, features"] = lambda waveform, module=module: module(waveform[None])

    calls = {name: lambda cleaner=cleaner: list(map(cleaner, files)) for name, cleaner in cleaners.items()}
    for name, taken in race(calls, rounds=3).items():
        print(f"{name}: {seconds / taken:.0f} times real time")


if __name__ == "__main__":
    main()
