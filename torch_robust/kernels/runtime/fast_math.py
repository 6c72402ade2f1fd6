"""Float32 functions in Triton that an NVIDIA GPU has as one instruction, good to about 2e-7.

``tl.exp``, ``tl.log`` and ``/`` add range handling or a long polynomial. These take a denormal number for zero.
"""

import math

import torch
import triton
import triton.language as tl

from torch_robust.kernels.runtime.tiled import Tile

_HAS_PTX = tl.constexpr(not triton.knobs.runtime.interpret and torch.version.hip is None)
_LN_2 = tl.constexpr(math.log(2))
_LOG2_E = tl.constexpr(1 / math.log(2))


@triton.jit
def _instruction(x: "Tile", NAME: tl.constexpr) -> "Tile":
    return tl.inline_asm_elementwise(NAME + ".approx.ftz.f32 $0, $1;", "=f,f", [x], tl.float32, True, 1)


@triton.jit
def exp(x: "Tile") -> "Tile":
    return _instruction(x * _LOG2_E, "ex2") if _HAS_PTX else tl.exp(x)


@triton.jit
def log(x: "Tile") -> "Tile":
    return _instruction(x, "lg2") * _LN_2 if _HAS_PTX else tl.log(x)


@triton.jit
def reciprocal(x: "Tile") -> "Tile":
    return _instruction(x, "rcp") if _HAS_PTX else 1.0 / x
