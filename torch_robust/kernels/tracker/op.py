"""The tracking op. Its backward pass recomputes each block from the noise that it was cleaned under."""

from torch_robust._utils.exporting import exporting
from torch_robust.kernels.algonquin.layout import Moments
from torch_robust.kernels.runtime.dispatch import Op
from torch_robust.kernels.tracker import reference
from torch_robust.kernels.tracker.layout import Arguments, Outputs, block_count


def _zero_outputs(arguments: Arguments) -> Outputs:
    noisy = arguments.noisy
    return Outputs(
        moments=noisy.new_zeros(len(Moments._fields), *noisy.shape),
        tempered=noisy.new_zeros(noisy.shape[:2]),
        untempered=noisy.new_zeros(noisy.shape[:2]),
        states=noisy.new_zeros(block_count(arguments) + 1, *arguments.state.shape),
    )


_track = Op("noise_tracker", reference.track, _zero_outputs, differentiable=True, exported=reference.track_by_scan)


def track(arguments: Arguments, backend: str = "auto") -> Outputs:
    # The CUDA kernel cannot pick components between blocks.
    if arguments.shortlist and not arguments.noisy.is_cpu and not exporting():
        return reference.track_by(backend, arguments)
    return _track(arguments, backend)
