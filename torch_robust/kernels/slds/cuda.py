"""The two ops on CUDA."""

import functools

from torch_robust.kernels.runtime import tiles_cuda
from torch_robust.kernels.slds import launch

filter_states = functools.partial(launch.filter_states, tiles_cuda)
filter_states_backward = functools.partial(launch.filter_states_backward, tiles_cuda)
smooth_states = functools.partial(launch.smooth_states, tiles_cuda)
smooth_states_backward = functools.partial(launch.smooth_states_backward, tiles_cuda)
