"""A digest of everything that makes a module, or any other value, what it is."""

import dataclasses
import functools
import hashlib
import pickle
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_robust._utils.spool import Spool

_BOOKKEEPING = frozenset(vars(nn.Module())) | {"_slots", "_is_hf_initialized", "_unfitted_mean"}


def _contents(module: nn.Module) -> dict[str, object]:
    """Settings hide in attributes, in shapes and in starting values, so all of those count."""
    attributes = {name: value for name, value in vars(module).items() if name not in _BOOKKEEPING}
    tensors = dict(module.named_parameters(recurse=False)) | dict(module.named_buffers(recurse=False))
    return attributes | tensors | dict(module.named_children())


def _pieces(value: object) -> Iterator[bytes]:
    yield f"<{type(value).__module__}.{type(value).__qualname__}>".encode()
    if isinstance(value, Tensor):
        yield repr((value.dtype, value.shape)).encode()
        yield value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()
    elif isinstance(value, nn.Module):
        yield from _pieces(_contents(value))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from _pieces([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, list | tuple | Spool):
        yield str(len(value)).encode()
        for item in value:
            yield from _pieces(item)
    else:
        try:
            yield pickle.dumps(value, protocol=4)
        except (pickle.PicklingError, AttributeError, TypeError):
            # What is known only by its address equals nothing, since another object may get that address later.
            yield secrets.token_bytes() if " at 0x" in repr(value) else repr(value).encode()


def fingerprint(*values: object) -> str:
    """The same for equal values in every process and on every device."""
    digest = hashlib.sha256()
    for piece in _pieces(values):
        digest.update(piece)
    return digest.hexdigest()


@functools.cache
def source_digest(*packages: str) -> str:
    """Of the code in some of this library's packages. What is built from it is cached under this name."""
    digest = hashlib.sha256()
    for package in packages:
        for path in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
