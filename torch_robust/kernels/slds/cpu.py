"""The two ops on the CPU."""

import functools

from torch_robust.kernels.runtime import tiles_cpu
from torch_robust.kernels.slds import launch

filter_states = functools.partial(launch.filter_states, tiles_cpu)
filter_states_backward = functools.partial(launch.filter_states_backward, tiles_cpu)
smooth_states = functools.partial(launch.smooth_states, tiles_cpu)
smooth_states_backward = functools.partial(launch.smooth_states_backward, tiles_cpu)
