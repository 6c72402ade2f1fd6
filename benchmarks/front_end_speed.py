"""How many times faster than real time each denoiser runs on one core.

python benchmarks/front_end_speed.py
"""

import functools

import torch
from measure import race
from peers import PEERS, RATE, front_end
from speech_sets import close

from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.streaming import StreamingEnhancer

CHUNK = RATE // 50


def streamed(waveform: torch.Tensor, state: object = None) -> object:
    stream = StreamingEnhancer(front_end("live", RATE))
    for chunk in waveform[None].split(CHUNK, dim=1):
        _, state = stream(chunk, state)
    return state


def main() -> None:
    torch.set_num_threads(1)
    files = [utterance.waveform for utterance in close("dev")[:2]]
    seconds = sum(map(len, files)) / RATE
    old_state = streamed(torch.cat(files).repeat(round(600 / seconds) + 1))

    cleaners = {name: lambda waveform, peer=peer: peer(waveform.numpy(), RATE) for name, peer in PEERS.items()}
    for name in PRETRAINED_NAMES:
        module = front_end(name, RATE)
        cleaners[name] = lambda waveform, module=module: module.enhance(waveform[None])
        cleaners[f"{name}, features"] = lambda waveform, module=module: module(waveform[None])
    cleaners["live, in chunks of 20 ms"] = streamed
    cleaners["the same, after ten minutes"] = functools.partial(streamed, state=old_state)

    calls = {name: lambda cleaner=cleaner: list(map(cleaner, files)) for name, cleaner in cleaners.items()}
    for name, taken in race(calls, rounds=3).items():
        print(f"{name}: {seconds / taken:.0f} times real time")


if __name__ == "__main__":
    main()
