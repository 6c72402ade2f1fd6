"""Small-vocabulary recognisers, and state scores that stand up to noise."""

from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.training import train_recognizer
from torch_robust.recognition.uncertainty import SoftScores,UncertainScores
from torch_robust.recognition.vts import ModelVTS
from torch_robust.recognition.words import WordModels

__all__ = ["ModelVTS", "Recognizer", "SoftScores", "UncertainScores", "WordModels", "train_recognizer"]
