"""The segment filter on CUDA."""

import functools

from torch_robust.kernels.runtime import tiles_cuda
from torch_robust.kernels.segment import launch

filter_segments = functools.partial(launch.filter_segments, tiles_cuda)
filter_segments_backward = functools.partial(launch.filter_segments_backward, tiles_cuda)
