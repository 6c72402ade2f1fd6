"""What a file says about its channels, its time and itself, in the form in which WAV holds it."""

import collections
import re
import struct
from fractions import Fraction
from typing import NamedTuple

from torch_robust.data.audio import wav
from torch_robust.data.audio.decoder import UNNAMED, Layout, UnknownFormatError
from torch_robust.data.audio.parts import Part, whole_of
from torch_robust.data.audio.recording import Recording, decoding

# Not those that describe the old samples, such as their peaks or their checksum.
_KEPT_CHUNKS = b"bext", b"iXML", b"axml", b"chna", b"cart", b"cue ", b"plst", b"smpl", b"id3 ", b"ID3 ", b"_PMX"
_INFO_TAGS = {
    "title": b"INAM",
    "artist": b"IART",
    "album": b"IPRD",
    "track": b"ITRK",
    "genre": b"IGNR",
    "comment": b"ICMT",
    "copyright": b"ICOP",
    "language": b"ILNG",
    "creation_time": b"ICRD",
    "date": b"ICRD",
}
_TIMECODE = re.compile(r"(\d+):(\d\d):(\d\d)([:;.])(\d+)")
_PLAIN_LAYOUTS = ("FC",), ("FL", "FR")


class Metadata(NamedTuple):
    order: list[int]
    """The recording's channels in the order that WAV gives their speakers."""
    mask: int | None
    tags: dict[bytes, bytes]
    chunks: list[wav.Chunk]


def _of_wav(whole: Part, channels: int) -> Metadata:
    found = wav.read_chunks(whole)
    layout = dict(found).get(b"fmt ", b"")
    mask = int.from_bytes(layout[20:24], "little") if layout[:2] == struct.pack("<H", wav.EXTENSIBLE) else None
    kept = [(name, body) for name, body in found if name in _KEPT_CHUNKS or (name, body[:4]) == (b"LIST", b"adtl")]
    return Metadata(list(range(channels)), mask, wav.read_info(whole), kept)


def _speakers(layout: Layout) -> tuple[list[int], int | None]:
    order = list(range(len(layout)))
    if layout in _PLAIN_LAYOUTS or len(set(layout) & set(wav.SPEAKERS)) < len(layout):
        return order, None
    bits = [wav.SPEAKERS.index(name) for name in layout]
    return sorted(order, key=bits.__getitem__), sum(1 << bit for bit in bits)


def _time_reference(tags: dict[str, str], frame_rate: Fraction | None, rate: int) -> int | None:
    """The samples since midnight at the start, from a Broadcast WAV's tag or a video's SMPTE timecode."""
    if re.fullmatch("[0-9]{1,18}", tags.get("time_reference", "")):
        return int(tags["time_reference"])
    timecode = _TIMECODE.fullmatch(tags.get("timecode", ""))
    if not timecode or not frame_rate:
        return None
    hours, minutes, seconds, frames = map(int, timecode.group(1, 2, 3, 5))
    minutes += 60 * hours
    frames += (60 * minutes + seconds) * round(frame_rate)
    if timecode[4] != ":":  # Drop-frame timecode skips numbers in nine minutes of ten.
        frames -= round(frame_rate / 15) * (minutes - minutes // 10)
    return round(frames / frame_rate * rate) % 2**64


def _of_container(whole: Part, recording: Recording) -> Metadata:
    from torch_robust.data.audio import ffmpeg  # A slow import.

    with ffmpeg.open_container(whole) as file:
        track = ffmpeg.chosen_track(file, recording.track)
        pictures = file.streams.video[:1]
        timecodes = [each.metadata for each in file.streams if "timecode" in each.metadata]
        every = collections.ChainMap(file.metadata, track.metadata, *timecodes)
        tags = {name.lower(): text for name, text in every.items()}
        frame_rate = pictures[0].guessed_rate if pictures else None
        declared = tuple(channel.name for channel in track.layout.channels) if track.codec_context else ()
    is_declared = UNNAMED in recording.layout and len(declared) == recording.channels
    order, mask = _speakers(declared if is_declared else recording.layout)
    known = {tag: tags[name] for name, tag in _INFO_TAGS.items() if tags.get(name, "und") != "und"}
    info = {tag: text.encode(errors="replace") for tag, text in known.items()}
    start = _time_reference(tags, frame_rate, recording.rate)
    return Metadata(order, mask, info, [] if start is None else [(b"bext", struct.pack("<338xQ256x", start))])


def metadata_of(recording: Recording) -> Metadata:
    with recording.path.open("rb") as file:
        whole = whole_of(file)
        if whole.at(0, 4) in (b"RIFF", b"RF64") and whole.at(8, 4) == b"WAVE":
            return _of_wav(whole, recording.channels)
        try:
            with decoding(recording.path, whole):
                return _of_container(whole, recording)
        except UnknownFormatError:  # A format that only libsndfile reads, or one without a header.
            return Metadata(*_speakers(recording.layout), {}, [])
