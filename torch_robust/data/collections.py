"""The public collections that the packaged front ends learn from.

Their model card credits each one. Only files in the public domain or under a permissive licence are kept.
"""

from collections.abc import Mapping
from pathlib import Path

from torch_robust.data import sources
from torch_robust.data.sources import Archive


def each(template: str, names: str) -> tuple[str, ...]:
    return tuple(template.format(name) for name in names.split("|"))


# Listed one by one, since their repository is many times their size.
_ROOMS = (
    "Rooms/Residential/13th Century Venetian Home/13th Century Venetian Home.wav",
    *each("Rooms/Residential/Arroyo House/Arroyo House Living Room {}.wav", "Close A|Close B|Far A|Mid A"),
    *each(
        "Rooms/Residential/College House/College House {}.wav",
        "Bedroom Stereo 1|Bedroom Stereo 2|Foyer Stairwell|Garage Bang Snap Far|Garage Bang Snap Near|"
        "Living Room Doorway|Living Room Front|Living Room Left|Living Room Rear|Living Room Right|Master Bathroom|"
        "Master Bedroom Light Treatment|Master Bedroom|Office",
    ),
    *each(
        "Rooms/Residential/Colonial House/Colonial Bedroom {}.wav", "(Light Treatment)|(Mid Treatment)|(No Treatment)"
    ),
    *each(
        "Rooms/Residential/Miscellaneous Residential/{}.wav",
        "Paul's Place Mono Clap|Tile Dormitory Clap|Unknown House 1 Lobby",
    ),
    *each(
        "Rooms/Residential/Old Home/Old Home {}.wav",
        "AC Intake Vent|Fireplace|Guest Bath Towel Closet|Guest Bath Tub Resonator|Guest Bath|Hallway Far|Hallway Near|"
        "Living Room",
    ),
    *each(
        "Rooms/Residential/Ranch House/Ranch House {}.wav",
        "Bathroom 1 A|Bathroom 1 B|Bedroom A|Hall 1 A Closed|Hall 1 A Open|Hall 1 B Closed|Hall 1 B Open|"
        "Open Living Room",
    ),
    "Rooms/Residential/Villa 10/Villa 10 Hall Distant.wav",
    *each(
        "Rooms/Commercial/Hotels/Ballrooms/{}.wav",
        "Orlando Ballroom PA Mono (Tail Only)|Orlando Ballroom PA Mono|Palm Ballroom|Royal Ballroom",
    ),
    *each("Rooms/Commercial/Hotels/Bathrooms/{}.wav", "Lux Hotel Bathroom|Reflective Half Bathroom"),
    "Rooms/Commercial/Hotels/Guest Rooms/Hotel Room 1 XY (Balloon).wav",
)
COLLECTIONS = {
    "mini_librispeech": Archive(
        "OpenSLR 31",
        "train-clean-5",
        ("LibriSpeech/train-clean-5/*/*/*.flac", "LibriSpeech/train-clean-5/*/*/*.trans.txt"),
        "406f7915c4498cb90662202e313735d56573fdec2f9a4de48dfcb84899ecb547",
        "https://www.openslr.org/resources/31/train-clean-5.tar.gz",
    ),
    "librispeech_voices": sources.LIBRISPEECH._replace(
        patterns=("audio_data/librispeech_train-clean-100/*.flac",),
        checksum="09e8a7fbe510dad53d3b662f9467d7d9eec27ef4cbba754932e34d2399e7fa72",
    ),
    "speechocean": Archive(
        "jimbozhang/speechocean762",
        "613968e3b0b789fc33936fb5eba1973176ba7d11",
        ("WAVE/*/*.WAV",),
        "68e13c425086a9eaadca546434ffb482495e0344e08f6920a9d5ebf03be0e543",
    ),
    "picovoice": Archive(
        "Picovoice/speech-to-intent-benchmark",
        "47b1ca63afe4f08cb83e1f70fec16764879bd130",
        ("data/speech/clean/*.wav",),
        "8276ef3c806079cc085bc308432fb4f224ba74792cfed72cad60cc737afb173c",
    ),
    "common_voice": Archive(
        "omnilingo/rsample-100-cv-corpus-6.1-2020-12-11",
        "6785f863fec9770151abfe50a5e3e3787fd20ba2",
        ("[!e]*/clips/*.mp3", "e[!n]/clips/*.mp3"),  # English is left for tests.
        "b31071f20bc03beb59c83ee78a3cc29ee45e7ea98fe80c25b84648706835c6d5",
    ),
    "rooms": Archive(
        "itsmusician/IR-Library",
        "07cbb6f8779a4a448d02355c355f0cef8916b78d",
        _ROOMS,
        "e125154b982e136d9741a7474977931cfb3a52de4612da55a654e5407ac93b1b",
    ),
    "esc10": Archive(
        "karolpiczak/ESC-10",
        "553c8f1743b9dba6b282e1323c3ca8fa76923448",
        ("*/*.ogg", "README.txt"),
        "58a3446ea9dff6174a5eb1c1abc1f0d0dec6113b59932bf264a9ae7a63267950",
    ),
    "blanket": sources.BLANKET._replace(
        patterns=each("data/resources/sounds/{}.ogg", "birds|fireplace|storm|summer-night|waves"),
        checksum="8e56867fe91e2b8c05ba371a896390c429c920298a07d159904743e0e4752972",
    ),
    "ambientsounds": Archive(
        "Muges/ambientsounds",
        "7ef9aefeeed93c37bca3cdb246a982dd1afce2f0",
        ("*.ogg",),
        "ed870e5802719e879ca7ef392d3ff2efdef615c93fdacc3d1e00d1736295c786",
    ),
    "soundscapes": Archive(
        "jtgsystems/modern-alarm-clock",
        "552ffc6f2ae65a0933ff983a0ba15db07488be67",
        ("public/sfx/*.mp3",),
        "652ac522e147d4bd2ff845c0cb646116cc72a801f910a12c83cedbe78aef9011",
    ),
    "town": Archive(
        "hsbakshi/ambient-engine",
        "52201daba8ea2ea4b703d6ec9eb04c6781013197",
        ("packages/web/public/assets/*.mp3",),
        "045e0727023edd3110e5c05b145b4d04140f3964a89d0abf96a1c83abb639b08",
    ),
    "freesound_samples": Archive(
        "IBM/MAX-Audio-Classifier",
        "3c308abcb04e1523e668ebaf76ca55898cd97d28",
        each(
            "samples/{}.wav",
            "applause|arcade_music|birds1|car_engine|cinematic|crowd_cheering|jazz_guitar|piano|rain|snoring|thunder|"
            "train|typing",
        ),
        "148ce6ef87d1f3823ec91580209ddaf150b360098e3508a0cc82844dd7485af8",
    ),
    "sonic_pi": Archive(
        "sonic-pi-net/sonic-pi",
        "c0002065a976b1355e7889f4aa96a1804e2b8119",
        ("etc/samples/*.flac",),
        "343c685f1973dbfb06b5c82030489e16499e220a4482838991c56cf79b1769b8",
    ),
    "helland": Archive(
        "tannerhelland/free-music",
        "f6bfe16f49feab2181075ab86b13b24740592aa6",
        each(
            "mp3/{}.mp3",
            "Fate|Find You|Halls of Despair|Hidden Tears|Home|Honky-Tonk Villain|Leaving Millie (live piano)|"
            "Lost Islands|March of the Zargansk|Nevermore|Now or Never|Ominosity|Reign of Anarchy|Remember|"
            "Surreptitious|The Haunting|Unknown|Wild Waters",
        ),
        "314de77a846084def0a2d83666733c72f4c7dac1e7358cffdb95199577d9eba6",
    ),
    "songs": sources.LIBROSA._replace(
        patterns=each("audio/{}.ogg", "Karissa_Hobbs_-_Lets_Go_Fishin|sorohanro_-_solo-trumpet-06"),
        checksum="f853efaca7784e67ed1a6215bd6dcf1d8774e39a66749020518a8cd78b8a952b",
    ),
}
DEV_NOISES = {
    "freesound_samples": ("applause", "car_engine", "jazz_guitar", "train", "typing"),
    "town": ("footsteps", "hum"),
    "ambientsounds": ("stream",),
}
# Two clips of ESC-10 whose licence is in doubt.
_UNUSED = "1-40730-A", "2-96460-A"


def files(name: str, archives: Mapping[str, Archive] = COLLECTIONS) -> list[Path]:
    """A collection's files, fetched first if need be."""
    archive = archives[name]
    folder = sources.locate_archive(name, archive)
    found = [file for file in sources.kept_files(archive, folder) if file.stem not in _UNUSED]
    if not found:
        raise FileNotFoundError(f"{folder} holds no {archive.patterns[0]}; remove the folder to have it fetched again")
    return found


def dev_noise_files() -> list[Path]:
    """The recordings that are held out of the training noise."""
    found: list[Path] = []
    for name, stems in DEV_NOISES.items():
        found += [file for file in files(name) if file.stem in stems]
    return found
