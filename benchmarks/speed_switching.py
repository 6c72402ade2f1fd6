"""The switching models against their references and a peer. Run it through speed.py; the peer needs dynamax."""

import functools
import importlib.util
from collections.abc import Callable
from unittest import mock

import torch
from measure import peak_megabytes, race
from torch import Tensor

from torch_robust import SwitchingParams, functional
from torch_robust.data import demo_takes
from torch_robust.kernels.runtime import tiles_cpu
from torch_robust.kernels.segment import cpu as segment_cpu
from torch_robust.kernels.segment import launch
from torch_robust.switching import ARSLDS, SARHMM, smoother

BATCH = 8
STEPS = 1000


def random_system(states: int, hidden: int, visible: int) -> SwitchingParams:
    def identities(size: int) -> Tensor:
        return torch.eye(size).repeat(states, 1, 1)

    return SwitchingParams(
        initial_probs=torch.full((states,), 1 / states),
        transition_probs=(3 * torch.eye(states)).softmax(-1),
        initial_means=torch.zeros(states, hidden),
        initial_covariances=identities(hidden),
        dynamics=0.95 * torch.linalg.qr(torch.randn(states, hidden, hidden)).Q,
        dynamics_covariances=0.1 * identities(hidden),
        emissions=torch.randn(states, visible, hidden),
        emission_covariances=0.5 * identities(visible),
    )


def dynamax_calls(params: SwitchingParams, observations: Tensor) -> dict[str, Callable[[], object]]:
    """Its particle filter with as many Kalman updates a step as ours makes, and its smoother of one state alone."""
    import jax
    from dynamax import linear_gaussian_ssm as linear
    from dynamax.slds import inference as slds

    arrays = SwitchingParams._make(jax.numpy.asarray(part.cpu().numpy()) for part in params)
    states, visible, hidden = params.emissions.shape
    zeros = jax.numpy.zeros
    switching = slds.ParamsSLDS(
        slds.DiscreteParamsSLDS(arrays.initial_probs, arrays.transition_probs, arrays.transition_probs),
        slds.LGParamsSLDS(
            initial_mean=arrays.initial_means,
            initial_cov=arrays.initial_covariances,
            dynamics_weights=arrays.dynamics,
            dynamics_cov=arrays.dynamics_covariances,
            dynamics_bias=zeros((states, hidden)),
            dynamics_input_weights=zeros((states, hidden, 1)),
            emission_weights=arrays.emissions,
            emission_cov=arrays.emission_covariances,
            emission_bias=zeros((states, visible)),
            emission_input_weights=zeros((states, visible, 1)),
            initialized=True,
        ),
    )
    single, _ = linear.LinearGaussianSSM(hidden, visible).initialize(
        initial_mean=arrays.initial_means[0],
        initial_covariance=arrays.initial_covariances[0],
        dynamics_weights=arrays.dynamics[0],
        dynamics_covariance=arrays.dynamics_covariances[0],
        emission_weights=arrays.emissions[0],
        emission_covariance=arrays.emission_covariances[0],
    )
    sequences = jax.numpy.asarray(observations.cpu().numpy())
    particles = jax.jit(jax.vmap(lambda sequence: slds.rbpfilter(states**2, switching, sequence, jax.random.key(0))))
    kalman = jax.jit(jax.vmap(lambda sequence: linear.lgssm_smoother(single, sequence)))
    return {
        f"dynamax, {states**2} particles": lambda: jax.block_until_ready(particles(sequences)),
        "dynamax, Kalman smoother": lambda: jax.block_until_ready(kalman(sequences)),
    }


def slds(device: str) -> None:
    for states, hidden, visible in ((1, 4, 2), (3, 4, 2), (4, 8, 4)):
        params = SwitchingParams._make(part.to(device) for part in random_system(states, hidden, visible))
        observations = torch.randn(BATCH, STEPS, visible, device=device)
        arguments = smoother._arguments(observations, torch.full((BATCH,), STEPS, device=device), params)
        calls = {
            "smoother": functools.partial(functional.slds_smooth, observations, params),
            "filter": functools.partial(functional.slds_smooth, observations, params, method="filter"),
            "reference smoother": functools.partial(smoother.infer, arguments, "ec", 1, "torch"),
        }
        if importlib.util.find_spec("dynamax"):
            calls |= dynamax_calls(params, observations)
        for name, taken in race(calls, 3).items():
            print(f"S={states} H={hidden} V={visible} {name:26} {BATCH * STEPS / taken:11,.0f} steps/s")


def ar_slds(device: str) -> None:
    takes = [item.waveform for item in demo_takes(8000).train if item.words == ("seven",)]
    waveform = (torch.cat(takes)[None, :7000] + 0.016 * torch.randn(7000)).to(device)
    model = SARHMM(1, states=10, order=10, segment=140).to(device)
    model.fit_word(0, takes)
    calls = {
        f"{steps} gain steps": functools.partial(ARSLDS(model, noise_grid=[1.3], gain_iterations=steps), waveform)
        for steps in (1, 4)
    }
    for name, taken in race(calls, 7).items():
        used = peak_megabytes(calls[name], device)
        print(f"AR-SLDS, 7000 samples, one word, {name}: {1000 * taken:.1f} ms, {used:.1f} MB")

    def tiled() -> None:
        with mock.patch.object(segment_cpu, "filter_segments", functools.partial(launch.filter_segments, tiles_cpu)):
            calls["4 gain steps"]()

    if device == "cpu":
        times = race({"own": calls["4 gain steps"], "tiled": tiled}, 7)
        print(f"AR-SLDS, the CPU's own forward kernel against the tiled one: {times['tiled'] / times['own']:.1f} times")
