"""Audio files of any format, read for what they hold and not for what their headers claim."""

from torch_robust.data.audio.folders import audio_files
from torch_robust.data.audio.reading import read_audio, resample
from torch_robust.data.audio.recording import AudioError, Recording, open_audio

__all__ = ["AudioError", "Recording", "audio_files", "open_audio", "read_audio", "resample"]
