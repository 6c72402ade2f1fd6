"""The forward recursion on the CPU.

A step is a product of probabilities, which needs no exponential for each transition. Only a state that comes out too
improbable for that, as in a left-to-right model, is summed again in logarithms.
"""

from typing import Any

import numpy as np
import torch

from torch_robust.kernels.markov.layout import Arguments, Outputs
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.compiling import inline, kernel
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.runtime.lanes import Array
from torch_robust.kernels.runtime.threads import share

_BELOW_ROUNDING = -50.0  # In a sparse model nearly every route is, and needs no exponential.


@inline
def _filter(predicted: Array, evidence: Array, negligible: float, log_probs: Array, probs: Array) -> None:
    peak = -np.inf
    for state in range(len(probs)):
        log_probs[state] = predicted[state] + evidence[state]
        peak = max(peak, log_probs[state])
    mass = 0.0
    for state in range(len(probs)):
        log_probs[state] -= peak
        probs[state] = np.exp(log_probs[state]) if log_probs[state] > negligible else 0.0
        mass += probs[state]
    log_mass = np.log(mass)
    for state in range(len(probs)):
        log_probs[state] -= log_mass
        probs[state] /= mass


@inline
def _multiply(vector: Array, matrix: Array, result: Array) -> None:
    result[:] = 0.0
    for row in range(len(vector)):
        factor = vector[row]
        if factor != 0:
            for column in range(len(result)):
                result[column] += factor * matrix[row, column]


@inline
def _log_sum(log_probs: Array, log_transitions: Array, target: int) -> float:
    peak = -np.inf
    for source in range(len(log_probs)):
        peak = max(peak, log_probs[source] + log_transitions[source, target])
    mass = 0.0
    for source in range(len(log_probs)):
        route = log_probs[source] + log_transitions[source, target] - peak
        if route > _BELOW_ROUNDING:
            mass += np.exp(route)
    return peak + np.log(mass)


@kernel
def _forward(items: Array, arguments: Any, chances: Array, limits: Any, predicted: Array) -> None:
    evidence, initial, transitions, lengths = arguments
    negligible, faint = limits
    log_probs = np.zeros_like(initial[0])
    probs = np.zeros_like(log_probs)
    for item in items:
        model = item % len(transitions)
        predicted[item, 0] = initial[item]
        for step in range(lengths[item] - 1):
            _filter(predicted[item, step], evidence[item, step], negligible, log_probs, probs)
            following = predicted[item, step + 1]
            _multiply(probs, chances[model], following)
            for target in range(len(probs)):
                following[target] = np.log(following[target])
                if following[target] < faint:
                    following[target] = _log_sum(log_probs, transitions[model], target)


@kernel
def _backward(items: Array, arguments: Any, reverse_chances: Array, limits: Any, results: Any, gradients: Any) -> None:
    evidence, initial, transitions, lengths = arguments
    negligible, faint = limits
    predicted, d_predicted = results
    d_evidence, d_initial, d_transitions = gradients
    size = initial.shape[1]
    log_probs, probs, ratios = np.zeros((3, size), initial.dtype)
    flows = np.zeros((size, size), initial.dtype)
    for item in items:
        model = item % len(transitions)
        d_following = d_predicted[item, lengths[item] - 1].copy()
        flows[:] = 0.0
        for step in range(lengths[item] - 2, -1, -1):
            _filter(predicted[item, step], evidence[item, step], negligible, log_probs, probs)
            following = predicted[item, step + 1]
            d_joint = d_evidence[item, step]
            # Each target's gradient goes to the sources by p(source | target), less what normalising takes back.
            for target in range(size):
                ratios[target] = 0.0 if following[target] < faint else d_following[target] * np.exp(-following[target])
            _multiply(ratios, reverse_chances[model], d_joint)
            total = d_following.sum()
            for source in range(size):
                chance = probs[source]
                d_joint[source] = chance * (d_joint[source] - total)
                for target in range(size):
                    flows[source, target] += chance * ratios[target]
            for target in range(size):
                if following[target] < faint and d_following[target] != 0:
                    for source in range(size):
                        route = log_probs[source] + transitions[model, source, target] - following[target]
                        if route > _BELOW_ROUNDING:
                            flow = d_following[target] * np.exp(min(route, 0.0))
                            d_joint[source] += flow
                            d_transitions[model, source, target] += flow
            for state in range(size):
                d_following[state] = d_predicted[item, step, state] + d_joint[state]
        d_initial[item] = d_following
        for source in range(size):
            for target in range(size):
                d_transitions[model, source, target] += flows[source, target] * reverse_chances[model, target, source]


def _prepared(arguments: Arguments) -> tuple[Any, np.ndarray, tuple[float, float], np.ndarray, int]:
    """The arrays, the transitions as probabilities, two limits, the sequences that are not empty, and their cost."""
    arrays = as_arrays(arguments)
    info = np.finfo(arrays.evidence.dtype)
    negligible = float(np.log(info.tiny)) / 2  # Below this a product could be denormal, which is slow.
    faint = negligible - float(np.log(info.eps))
    chances = np.exp(np.where(arrays.transitions > negligible, arrays.transitions, -np.inf))
    _, time, size = arguments.evidence.shape
    return arrays, chances, (negligible, faint), np.flatnonzero(arrays.lengths), time * size**2 // 16


def predict(arguments: Arguments, outputs: Outputs) -> None:
    arrays, chances, limits, items, cost = _prepared(arguments)
    share(lambda part: _forward(part, arrays, chances, limits, outputs.predicted.numpy()), items, cost)


def predict_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    arrays, chances, limits, items, cost = _prepared(arguments)
    reverse_chances = np.ascontiguousarray(chances.swapaxes(1, 2))
    results = as_arrays(outputs).predicted, as_arrays(d_outputs).predicted
    d_evidence, d_initial, d_transitions = gradients

    def run(part: np.ndarray) -> np.ndarray:
        own = np.zeros_like(chances)
        _backward(part, arrays, reverse_chances, limits, results, (d_evidence.numpy(), d_initial.numpy(), own))
        return own

    d_transitions.copy_(torch.from_numpy(np.sum(share(run, items, cost), 0)))
