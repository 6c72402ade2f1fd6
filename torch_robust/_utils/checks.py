"""Checks on settings and inputs. Every error says what was given and what was expected."""

import difflib
import math
from collections.abc import Collection

import torch
from torch import Tensor

from torch_robust._utils.exporting import exporting
from torch_robust._utils.transforms import transformed

_MOST_CHANNELS = 16


def integer(name: str, value: int, minimum: int = 1, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not minimum <= value <= maximum:
        span = f"of at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be a whole number {span}, got {value!r}")
    return value


def number(
    name: str,
    value: float,
    *,
    above: float | None = None,
    minimum: float | None = None,
    below: float | None = None,
    maximum: float | None = None,
) -> float:
    valid = (
        isinstance(value, (int, float))  # The compiler of torch 2.9 cannot trace a union.
        and not isinstance(value, bool)
        and -math.inf < value < math.inf
        and (above is None or value > above)
        and (minimum is None or value >= minimum)
        and (below is None or value < below)
        and (maximum is None or value <= maximum)
    )
    if not valid:
        limits = {"above": above, "at least": minimum, "below": below, "at most": maximum}
        span = " and".join(f" {word} {limit}" for word, limit in limits.items() if limit is not None)
        raise ValueError(f"{name} must be a finite number{span}, got {value!r}")
    return float(value)


def flag(name: str, value: bool) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return value


def choice(name: str, value: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}")
    return value


def keys(path: str, given: Collection[str], known: Collection[str]) -> None:
    """Hydra takes any key after a +, and nothing would read a mistyped one."""
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(known)}"
            raise ValueError(f"{path or 'the config'} has no setting {key!r}; {hint}")


def floating(name: str, tensor: Tensor) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(tensor).__name__}; use torch.as_tensor")
    if not tensor.is_floating_point():
        raise TypeError(f"{name} must be floating point, got {tensor.dtype}; convert it with .float()")


def features(name: str, tensor: Tensor, bands: int | None = None) -> None:
    floating(name, tensor)
    if tensor.dim() != 3 or tensor.shape[0] == 0 or tensor.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (batch, time, bands) and hold a frame, got {tuple(tensor.shape)}; "
            "give one utterance a batch axis with [None]"
        )
    if bands is not None and tensor.shape[-1] != bands:
        mend = "use the front end that the model was built for"
        if tensor.shape[1] == bands:
            mend = "if its shape is (batch, bands, time), swap the last two axes with .mT"
        raise ValueError(f"{name} has {tensor.shape[-1]} bands but the model has {bands}; {mend}")


def waveform(tensor: Tensor) -> None:
    if isinstance(tensor, Tensor) and not tensor.is_floating_point():
        raise TypeError(
            f"waveform must be floating point with full scale 1, got {tensor.dtype}; divide 16-bit samples by 32768"
        )
    floating("waveform", tensor)
    if tensor.dim() != 2 or tensor.shape[0] == 0:
        raise ValueError(
            f"waveform must have shape (batch, samples), got {tuple(tensor.shape)}; "
            "give one recording a batch axis with [None], and mix or pick channels first"
        )
    rows, columns = tensor.shape
    if not exporting() and rows >= 128 and 0 < columns <= _MOST_CHANNELS and rows >= 32 * columns:
        raise ValueError(
            f"waveform must have shape (batch, samples), but {(rows, columns)} looks like (samples, channels), "
            "as soundfile returns it; transpose it with .T, or mix the channels with .mean(1)[None]"
        )


def holds(condition: Tensor, message: str, values: Tensor | None = None) -> None:
    """Check without making the host wait: on a GPU, a failure is a device-side assertion."""
    if transformed():  # An assertion has no rule for vmap, so all of its items are checked at once.
        if torch.compiler.is_compiling():
            return
        condition = torch.func.debug_unwrap(condition)
        values = None
    try:
        torch._assert_async(condition.all(), message)
    except RuntimeError:
        if condition.all():
            raise
        found = "" if values is None else f", got values from {values.min().item()} to {values.max().item()}"
        raise ValueError(message + found) from None


def finite(name: str, tensor: Tensor) -> None:
    holds(tensor.isfinite(), f"{name} holds NaN or infinity; replace them, for example with torch.nan_to_num")


def sound(waveform: Tensor) -> None:
    """One bad sample would spoil seconds of output. The bound admits floats on any integer's scale."""
    is_sound = waveform.float().abs() <= 2.0**32
    holds(is_sound, "waveform holds NaN or infinity, or samples beyond 2**32; replace them, for example with zeros")


def within(name: str, tensor: Tensor, low: float, high: float, expected: str) -> None:
    holds((tensor >= low) & (tensor <= high), f"{name} must {expected}", tensor)
