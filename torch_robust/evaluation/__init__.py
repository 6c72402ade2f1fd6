"""Recognisers, front ends and noises to transcripts, error rates, verdicts and reports."""

from torch_robust.evaluation.comparing import compare
from torch_robust.evaluation.errors import word_error_rate

__all__ = ["compare", "word_error_rate"]
