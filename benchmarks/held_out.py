"""The speech, noises and rooms that the benchmarks score on and training never has, and one peer's weights."""

import math
from pathlib import Path

import torch
from torch import Tensor

from torch_robust.data import Utterance, collections, read_audio
from torch_robust.data.collections import COLLECTIONS, each
from torch_robust.data.manifests.utterances import read_entries
from torch_robust.data.mixing import uniform
from torch_robust.data.noises import load_noises, seeded
from torch_robust.data.read_speech import RATE, _entries, _transcripts, learner_split
from torch_robust.data.rooms import simulated_room
from torch_robust.data.sources import Archive

_HELD_OUT_ROOMS = (
    "Rooms/Commercial/Shops/Ancient Wand Shop/Ancient Wand Shop.wav",
    "Rooms/Commercial/Shops/Craft Coffee Shop/Craft Coffee Shop Afar.wav",
    *each(
        "Rooms/Commercial/Shops/Gold Coffee Shop/Gold Coffee Shop {}.wav",
        "Bathroom (Closed)|Bathroom (Open)|Quiet Room Diffuse",
    ),
    *each("Rooms/Commercial/Shops/Tall Coffee Shop/Tall Coffee Shop {}.wav", "Distant|Lobby"),
    "Rooms/Historical/Religious/Drumheller's Little Church/Drumheller's Little Church.wav",
    "Rooms/Historical/Religious/Sunnybrook Farm Willowdale Church/Sunnybrook Farm Willowdale Church.wav",
    *each(
        "Rooms/Historical/Shelters/Menorcan Spanish Civil War Bunkers/Bunker {}.wav",
        "1 Entry Far|1 Entry Near|1 Rear Back Center|1 Rear Back|1 Rear Center|1 Rear Front Center|1 Rear Front|"
        "2 Entry Far|2 Entry Near|2 Stair Bottom|2 Stair Top",
    ),
)
ARCHIVES = {
    "voicebank_text": Archive(
        "N1neSun/Python-transfer-aliyun_tts",
        "b5f3db33877e8633a6f411bdb6dee86f1d5467f7",
        each("txt/{}/*.txt", "p232|p257"),
        "b71e4666674a494c9d3cfebfd66a56f6a5caeb381a9e33feebd8f58e71c841ef",
    ),
    "voicebank": Archive(
        "jiang-wenbin/SelfSE",
        "dde7c1ab1999da7116d7bae78494031b841e8489",
        each("src/examples/voicebank/exp/logs/SelfSE/3i9d1/{}/*.wav", "clean|noisy"),
        "d64088557d481f538b8d368eae868feedb95ef5784f1e8025693c1ff9a9bedf3",
    ),
    "ulunas": Archive(
        "Xiaobin-Rong/ul-unas",
        "00f7c700da43d38347f30a6ccebd86fcbc798e07",
        ("ulunas_onnx/onnx_models/ulunas_stream_simple.onnx",),
        "bb3f7ff4c3a2ccab6e6e03daaa67445413179ff5e99b9a29193fd34b8d32ffb2",
    ),
    "held_out_rooms": COLLECTIONS["rooms"]._replace(
        patterns=_HELD_OUT_ROOMS,
        checksum="9e0ed9e18f23910d8b766e915ffa794bfba790c0f5107eaf64f28c6421d86621",
    ),
    "speechocean_text": COLLECTIONS["speechocean"]._replace(
        patterns=("train/text", "test/text"),
        checksum="078405f43d69ef023049310d84cdf67a14103e36eab1fb59189b11023bb70fa3",
    ),
    "held_out_kitchen": COLLECTIONS["picovoice"]._replace(
        patterns=("data/noise/kitchen.wav",),
        checksum="334748dff99e3d3ff67136ca620dd0e3fec881da846b8b339e2077ab1d9db733",
    ),
    "held_out_orchestra": COLLECTIONS["songs"]._replace(
        patterns=("audio/Kevin_MacLeod_-_P_I_Tchaikovsky_Dance_of_the_Sugar_Plum_Fairy.ogg",),
        checksum="64c684f9888277be2b70ccb41c8d38b625225b1f8be56c27c60f88758e6be398",
    ),
}
# By the start of their names. Each has an RT60 of 0.4 to 0.85 s, and more reflected than direct energy.
_MEASURED = {"dev": ("Bunker 1",), "test": ("Craft Coffee Shop", "Gold Coffee Shop", "Drumheller")}
_SIMULATED = 12


def files(name: str) -> list[Path]:
    return collections.files(name, COLLECTIONS | ARCHIVES)


def sentences(split: str) -> list[Utterance]:
    """The "dev" or "test" speakers of mini LibriSpeech."""
    return read_entries(_entries(_transcripts(None)[split]), RATE)


def learner_sentences(split: str) -> list[Utterance]:
    """Learners of English, half of them children, as their own phones recorded them (Zhang et al. 2021)."""
    lines = "".join(table.read_text() for table in files("speechocean_text")).splitlines()
    texts: dict[str, str] = dict(line.split(maxsplit=1) for line in lines)
    found = [file for file in files("speechocean") if learner_split(file) == split]
    return [_utterance(file, texts[file.stem].lower(), file.parent.name) for file in found if file.stem in texts]


def voicebank_sentences(side: str, stride: int = 1) -> list[Utterance]:
    """The "clean" or "noisy" side of VoiceBank-DEMAND's test set, which no recogniser of LibriSpeech has trained on."""
    texts = {file.stem: file.read_text() for file in files("voicebank_text")}
    found = [file for file in files("voicebank") if file.parent.name == side and file.stem in texts]
    return [_utterance(file, texts[file.stem], file.stem[:4]) for file in found[::stride]]


def _utterance(file: Path, text: str, speaker: str) -> Utterance:
    return Utterance(file.stem, read_audio(file, RATE), tuple(text.split()), speaker)


def dev_noises() -> dict[str, Tensor]:
    return load_noises(["noise:dev"], RATE, "dev")


def from_direct_sound(response: Tensor) -> Tensor:
    """Without the delay before the direct sound, which need not be the largest peak, and at unit energy."""
    arrival = int((response.abs() >= 0.4 * response.abs().max()).nonzero()[0])
    response = response[max(0, arrival - 8) :]
    return response / response.norm()


def held_out_rooms(split: str) -> list[Tensor]:
    """The "dev" or "test" rooms, measured and simulated in turn: 1.5 to 3 m away, with an RT60 of 0.4 to 0.8 s."""
    found = [file for file in files("held_out_rooms") if file.name.startswith(_MEASURED[split])]
    rooms = []
    for index in range(_SIMULATED):
        generator = seeded("room", split, index)
        rooms.append(read_audio(found[index % len(found)], RATE))
        rooms.append(simulated_room(uniform(0.4, 0.8, generator), (1.5, 3), generator, most_reflections=200))
    return [from_direct_sound(room) for room in rooms]


def reverberant(speech: Tensor, response: Tensor) -> Tensor:
    """``(samples,)`` in a room, at the same length."""
    size = 1 << math.ceil(math.log2(len(speech) + len(response)))
    return torch.fft.irfft(torch.fft.rfft(speech, size) * torch.fft.rfft(response, size), size)[: len(speech)]
