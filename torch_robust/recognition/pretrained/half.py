"""Transcribing in float16 on a GPU, while the weights that are trained and saved stay in float32."""

import copy
import itertools
from typing import Any

import torch

_DEVICES = ("cuda",)


def decodes_in_half(backend: Any) -> bool:
    model = backend.model
    return backend.chooses_precision and model.dtype == torch.float32 and model.device.type in _DEVICES


def halved(backend: Any) -> Any:
    """A copy for one call, which so is never out of date. Autocast would convert every weight anew for each token."""
    model = backend.model
    replacements = {id(part): part for part in (backend.tokenizer, backend.mel, model.config, model.generation_config)}
    for tensor in itertools.chain(model.parameters(), model.buffers()):
        replacements[id(tensor)] = tensor.detach().half() if tensor.is_floating_point() else tensor
    return copy.deepcopy(backend, replacements)
