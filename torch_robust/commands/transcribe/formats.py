"""A recording's transcript as a line of text, as JSON and as subtitles."""

import html
import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch_robust._utils.text import one_line
from torch_robust.data.inputs import Source
from torch_robust.recognition.pretrained.outputs import Transcript

_WORD_JOINER = "\u2060"
_UNPRINTABLE = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")  # JSON itself leaves these raw.


class Transcribed(NamedTuple):
    source: Source
    channels: dict[int | None, Transcript]
    """None stands for the mean of several."""

    def segments(self) -> list[dict[str, Any]]:
        """Of all channels, in order of time on the file's clock."""
        rows = []
        for channel, transcript in self.channels.items():
            for start, end, text, confidence, snr in transcript.segments:
                times = {"start": round(self.source.start + start, 3), "end": round(self.source.start + end, 3)}
                figures = {"confidence": round(confidence, 3), "snr": round(snr, 1)}
                rows.append(times | {"text": text, "channel": channel, "language": transcript.language} | figures)
        return sorted(rows, key=lambda row: row["start"])

    def text(self) -> str:
        if len(self.channels) > 1:
            return " ".join(segment["text"] for segment in self.segments())
        (transcript,) = self.channels.values()
        return transcript.text


def _line(transcribed: Transcribed) -> str:
    return f"{one_line(transcribed.source.name)}\t{one_line(transcribed.text())}\n"


def _json(transcribed: Transcribed) -> str:
    """On one line, so that several on standard output are JSON Lines."""
    content = {"name": transcribed.source.name, "text": transcribed.text(), "segments": transcribed.segments()}
    text = json.dumps(content, ensure_ascii=False, allow_nan=False)
    return _UNPRINTABLE.sub(lambda found: json.dumps(found[0])[1:-1], text) + "\n"


def _clock(seconds: float, decimal_mark: str) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds // 1000:02}{decimal_mark}{milliseconds % 1000:03}"


def _cues(transcribed: Transcribed, decimal_mark: str, escaped: Callable[[str], str]) -> Iterator[str]:
    for number, segment in enumerate(transcribed.segments(), 1):
        times = " --> ".join(_clock(segment[edge], decimal_mark) for edge in ("start", "end"))
        yield f"{number}\n{times}\n{escaped(one_line(segment['text']))}\n\n"


def _srt(transcribed: Transcribed) -> str:
    """SubRip has no escapes, so an invisible character breaks up what a player would take for markup."""
    return "".join(_cues(transcribed, ",", lambda text: re.sub(r"[<{\\]|-(?=>)", rf"\g<0>{_WORD_JOINER}", text)))


def _vtt(transcribed: Transcribed) -> str:
    return "WEBVTT\n\n" + "".join(_cues(transcribed, ".", lambda text: html.escape(text, quote=False)))


FORMATS: dict[str, Callable[[Transcribed], str]] = {"text": _line, "json": _json, "srt": _srt, "vtt": _vtt}
