"""A file's bytes as parts that a decoder will read to their end.

Decoders stop where a header says. But a recorder that dies, or writes to a pipe, never fills in its sizes, and files
that are joined with ``cat`` keep the first one's. So sizes are corrected here, and joined files are told apart.
"""

import io
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, Literal

ByteOrder = Literal["little", "big"]

_SCAN_BYTES = 1 << 20
_LONGEST_MARK = 32
_MOST_JUNK = 1024  # Bytes after the declared samples that are taken for padding, not for more samples.

_ID3 = re.compile(rb"ID3[\x02-\x04]\x00[\x00\x10\x20\x40\x80\xc0][\x00-\x7f]{4}[A-Z0-9\x00]{3}")
_FLAC = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
_OGG_FIRST_PAGE = re.compile(rb"OggS\x00\x02\x00{8}")
_MPEG_FRAME = re.compile(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xfd]")
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
TAGS = b"TAG", b"ID3", b"APETAGEX", b"LYRICSBEGIN"


class Part(io.RawIOBase):
    """A stretch of a file as a file of its own, with some bytes replaced. It has no name, so content alone counts."""

    def __init__(self, file: BinaryIO, start: int, size: int, patches: Mapping[int, bytes] | None = None) -> None:
        self.file = file
        self.start = start
        self.size = size
        self.patches = patches or {}
        self.position = 0
        self.container: str | None = None
        """FFmpeg's name for it, if only FFmpeg is to read it."""
        self.promised = 0
        """The samples that its header claimed, where that claim has been taken out."""
        self.failure: BaseException | None = None

    def cut(self, start: int, end: int, patches: Mapping[int, bytes] | None = None) -> "Part":
        return Part(self.file, self.start + start, end - start, patches)

    def at(self, offset: int, count: int) -> bytes:
        self.file.seek(self.start + min(offset, self.size))
        content = bytearray(self.file.read(max(0, min(count, self.size - offset))))
        for place, patch in self.patches.items():
            for index in range(max(place, offset), min(place + len(patch), offset + len(content))):
                content[index - offset] = patch[index - place]
        return bytes(content)

    def number(self, offset: int, count: int, order: ByteOrder) -> int:
        return int.from_bytes(self.at(offset, count), order)

    def find_all(self, mark: re.Pattern[bytes]) -> Iterator[int]:
        for offset in range(0, self.size, _SCAN_BYTES):
            for match in mark.finditer(self.at(offset, _SCAN_BYTES + _LONGEST_MARK)):
                if match.start() < _SCAN_BYTES:
                    yield offset + match.start()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = max(0, offset + (0, self.position, self.size)[whence])
        return self.position

    def readinto(self, buffer: Any) -> int:
        try:
            content = self.at(self.position, len(buffer))
        except BaseException as error:  # A decoder's callback would swallow it, and take it for the file's end.
            self.failure = error
            return 0
        buffer[: len(content)] = content
        self.position += len(content)
        return len(content)


def _after_tags(whole: Part, offset: int) -> int:
    """The first byte after the ID3 tags that stand at ``offset``."""
    while len(header := whole.at(offset, 10)) == 10 and header.startswith(b"ID3"):
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(header[6:])))
        has_footer = header[5] & 0x10
        offset += 10 + size + (10 if has_footer else 0)
    return min(offset, whole.size)


def _mpeg_parts(whole: Part) -> Iterator[Part]:
    """The frames between ID3 tags, whose pictures a decoder could take for sound."""
    start = 0
    for end in [*whole.find_all(_ID3), whole.size]:
        if end > start:
            part = whole.cut(start, end)
            part.container = "mp3"
            yield part
        start = max(start, _after_tags(whole, end))


def _flac_parts(whole: Part) -> Iterator[Part]:
    for start, end in itertools.pairwise([*whole.find_all(_FLAC), whole.size]):
        field = whole.number(start + 21, 5, "big")  # The sample count is its low 36 bits, and zero means unknown.
        count = field % (1 << 36)
        part = whole.cut(start, end, {21: (field - count).to_bytes(5, "big")})
        part.promised = count
        yield part


def _ogg_parts(whole: Part) -> Iterator[Part]:
    starts: list[int] = []
    several_tracks = set()
    beside = -1
    for start in whole.find_all(_OGG_FIRST_PAGE):
        if start == beside:  # First pages that stand together open the tracks of one recording.
            several_tracks.add(starts[-1])
        else:
            starts.append(start)
        beside = start + 28 + whole.number(start + 27, 1, "big")
    for start, end in itertools.pairwise([*starts, whole.size]):
        part = whole.cut(start, end)
        part.container = "ogg" if start in several_tracks else None
        yield part


def lacks_first_ogg_page(part: Part, first_sound: int) -> bool:
    """Whether the page at ``first_sound`` is not the next after the headers, which have no granule position."""
    offset = pages = 0
    while part.at(offset, 4) == b"OggS" and part.at(offset + 6, 8) in (bytes(8), b"\xff" * 8):
        lacing = part.at(offset + 27, part.number(offset + 26, 1, "big"))
        offset += 27 + len(lacing) + sum(lacing)
        pages += 1
    return first_sound > offset or part.number(offset + 18, 4, "little") > pages


def chunks(whole: Part, order: ByteOrder, offset: int = 12) -> Iterator[tuple[bytes, int, int]]:
    """The name, the first byte and the declared size of each chunk of a WAV or AIFF file."""
    while offset + 8 <= whole.size and _CHUNK_NAME.fullmatch(name := whole.at(offset, 4)):
        size = whole.number(offset + 4, 4, order)
        if name == b"data" and whole.at(0, 4) == b"RF64":
            size = whole.number(28, 8, order)
        yield name, offset + 8, size
        offset += 8 + size + size % 2


def _samples_go_on(whole: Part, start: int, size: int, order: ByteOrder) -> bool:
    """Whether what follows the declared samples is more of them, and not a chunk, a tag or padding."""
    end = start + size
    if end >= whole.size or whole.at(end, 16).startswith(TAGS):
        return False
    for offset in (end, end + size % 2):  # Not every writer pads to an even size.
        _, first, length = next(chunks(whole, order, offset), (b"", whole.size, 1))
        if first + length <= whole.size:
            return False
    if size == 0:
        return True
    rest = (whole.at(offset, _SCAN_BYTES) for offset in range(end, whole.size, _SCAN_BYTES))
    return whole.size - end > _MOST_JUNK and any(piece.strip(b"\0") for piece in rest)


def _corrected_caf(whole: Part) -> dict[int, bytes]:
    start = 20
    while start <= whole.size and whole.at(start - 12, 4) != b"data":
        start += whole.number(start - 8, 8, "big") + 12
    end = start + whole.number(start - 8, 8, "big")
    another_chunk = _CHUNK_NAME.fullmatch(whole.at(end, 4)) and whole.number(end + 4, 8, "big") < whole.size
    if start > whole.size or another_chunk:
        return {}
    return {start - 8: (whole.size - start).to_bytes(8, "big")}


def _corrected_sizes(whole: Part) -> dict[int, bytes]:
    """Patches that make the samples of an uncompressed file run to its end, if its header stops short of that."""
    magic = whole.at(0, 4)
    if magic == b".snd":  # Nothing follows the samples of AU, so "unknown" is always right.
        return {8: b"\xff" * 4}
    if magic == b"caff":
        return _corrected_caf(whole)

    order: ByteOrder = "big" if magic in (b"RIFX", b"FORM") else "little"
    sound = (chunk for chunk in chunks(whole, order) if chunk[0] in (b"data", b"SSND"))
    _, start, size = next(sound, (b"", whole.size, 0))
    if not _samples_go_on(whole, start, size, order):
        return {}
    if magic == b"RF64":
        return {20: (whole.size - 8).to_bytes(8, order), 28: (whole.size - start).to_bytes(8, order)}
    if magic == b"FORM":
        return {start - 4: min(whole.size - start, 0xFFFFFFFF).to_bytes(4, order)}
    # To libsndfile these two sizes mean a file that was never closed, which it reads to the end, even past 4 GB.
    return {4: (8).to_bytes(4, order), start - 4: bytes(4)}


def _uncompressed_parts(whole: Part) -> Iterator[Part]:
    start = 0
    while start < whole.size:
        end = start + 8 + whole.number(start + 4, 4, "little")
        if whole.at(end, 4) != b"RIFF":
            end = whole.size
        yield whole.cut(start, end, _corrected_sizes(whole.cut(start, end)))
        start = end


def whole_of(file: BinaryIO) -> Part:
    return Part(file, 0, file.seek(0, io.SEEK_END))


def parts_of(whole: Part, suffix: str) -> list[Part]:
    """Most files have one part. ``suffix`` counts only for raw G.722, which has no header."""
    start = _after_tags(whole, 0)
    content = whole.cut(start, whole.size)
    head = content.at(0, _LONGEST_MARK)
    if head.startswith((b"RIFF", b"RIFX", b"RF64", b"FORM", b".snd", b"caff")):
        return list(_uncompressed_parts(content))
    if _FLAC.match(head):
        return list(_flac_parts(content))
    if _OGG_FIRST_PAGE.match(head):
        return list(_ogg_parts(content))
    if suffix.lower() == ".g722":
        whole.container = "g722"
        return [whole]
    if _MPEG_FRAME.match(head):
        return list(_mpeg_parts(content))
    return [content]
