"""Small-vocabulary recognisers, and state scores that stand up to noise."""

from torch_robust.recognition.fmllr import estimate_fmllr
from torch_robust.recognition.missing import ImputedScores, MarginalScores, reconstruct_from_states
from torch_robust.recognition.neural import AcousticNetwork
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.recognizer import Recognizer, train_recognizer
from torch_robust.recognition.sequence import mmi_loss, viterbi_loss
from torch_robust.recognition.uncertainty import SoftScores, UncertainScores
from torch_robust.recognition.vts import ModelVTS
from torch_robust.recognition.words import WordModels

__all__ = [
    "AcousticNetwork",
    "ImputedScores",
    "MarginalScores",
    "ModelVTS",
    "PretrainedRecognizer",
    "Recognizer",
    "SoftScores",
    "UncertainScores",
    "WordModels",
    "estimate_fmllr",
    "mmi_loss",
    "reconstruct_from_states",
    "train_recognizer",
    "viterbi_loss",
]
