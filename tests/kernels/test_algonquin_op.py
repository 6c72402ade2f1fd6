"""The fused back ends against the reference. Triton runs on a GPU if there is one, else in its interpreter."""

import importlib.util
import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import ROOT, mixture, on_cuda, python, relative_error
from torch_robust import Mixture
from torch_robust.environment.inference import Settings, infer, summarize
from torch_robust.functional import algonquin
from torch_robust.kernels.algonquin.op import select
from torch_robust.kernels.examples import EXAMPLES
from torch_robust.kernels.runtime import dispatch

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
TARGETS = [("triton", "cpu")] if INTERPRETED else [("numba", "cpu"), *on_cuda("triton", "cuda")]
needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")

SPEECH_WEIGHTS = 9  # Where `everything` has their gradient.
SCENES = {
    "shared noise": {},
    "per utterance": {"leading": (2,)},
    "per frame, damped": {"leading": (2, 3), "damping": 0.4},
    "one pass": {"iterations": 1},
    "shortlist": {"shortlist": 9, "leading": (2, 3)},
    "weights for each frame": {"frame_weights": True},
    "80 bands, small variances": {"bands": 80, "variance": 0.01, "spread": 0.05},
    "speech 100 dB above the noise": {"noise_level": -23.0},
    "speech 100 dB below the noise": {"noise_level": 23.0, "level": 23.0},
    "silence": {"level": -27.6, "noise_level": -27.6},
}


def everything(
    backend,
    device,
    dtype,
    bands=23,
    leading=(),
    level=1.0,
    noise_level=0.0,
    variance=1.0,
    spread=1.0,
    frame_weights=False,
    **settings,
):
    """All outputs, and the gradient of a random sum of them in every input."""
    torch.manual_seed(0)
    sources = (
        mixture(37, bands, spread=spread, variance=variance),
        mixture(*leading, 2, bands, centre=noise_level, spread=spread / 2, variance=variance),
    )
    leaves = [
        level + spread * torch.randn(2, 3, bands),
        *sources[0],
        *sources[1],
        *mixture(1, bands, spread=spread / 5, variance=variance / 10),
    ]
    leaves += [
        variance * (0.05 + 0.1 * torch.rand(bands)),
        0.1 * variance * torch.rand(bands),
        torch.tensor(3.0),
        torch.rand(2, 3, 37),
    ]
    leaves = [leaf.to(device, dtype).requires_grad_() for leaf in leaves]
    settings = {"iterations": 3, "backend": backend} | settings
    settings |= dict(zip(("error_variance", "phase_variance", "temperature"), leaves[10:], strict=False))
    inference = infer(
        leaves[0], *(Mixture(*leaves[i : i + 3]) for i in (1, 4, 7)), lengths=torch.tensor([3, 2], device=device),
        settings=Settings(**settings), keep_scores=True, speech_weights=leaves[-1] if frame_weights else None,
    )  # fmt: skip
    results = [*summarize(inference)[:7], inference.log_joint.clamp_min(-1e6)]
    weights = [torch.randn(result.shape).to(result) for result in results]
    results = [result * (result > -1e6) for result in results]
    return [part.cpu() for part in (*results, *torch.autograd.grad(results, leaves, weights, materialize_grads=True))]


def assert_agree(results, expected, tolerance=1e-3):
    for index, (value, reference) in enumerate(zip(results, expected, strict=True)):
        assert relative_error(value, reference) < tolerance or (value - reference).abs().max() < 1e-4, index


@pytest.mark.parametrize("backend, device", TARGETS)
@pytest.mark.parametrize("scene", SCENES)
def test_values_and_gradients_match_the_reference(backend, device, scene):
    results = everything(backend, device, torch.float32, **SCENES[scene])
    expected = everything("torch", "cpu", torch.float64, **SCENES[scene])
    # In this scene the log evidence is near -500, and one step of float32 there moves the weights' gradient by 1e-3.
    tolerance = 3e-3 if scene == "80 bands, small variances" else 1e-3
    assert_agree([results.pop(SPEECH_WEIGHTS)], [expected.pop(SPEECH_WEIGHTS)], tolerance)
    assert_agree(results, expected)


def test_a_kept_first_pass_changes_no_bit():
    """The noise holds, changes in one field at a time, and comes back. Alone, a frame has no first pass to reuse."""
    speech = mixture(37, 5)
    noisy = torch.randn(1, 8, 5)
    noise = Mixture(*(part.repeat(1, 8, 1, 1) if part.dim() == 2 else torch.ones(1, 8, 1) for part in mixture(1, 5)))
    channel = Mixture(*(part.clone() for part in noise))
    noise.variances[0, 2:, 0, 4] += 1
    noise.means[0, 3:, 0, 0] += 1
    channel.means[0, 4:, 0, 2] += 1
    channel.variances[0, 5:7, 0, 1] += 1
    together = algonquin(noisy, speech, noise, channel, backend="numba").mean
    for frame in range(8):
        sources = [Mixture(*(part[:, [frame]] for part in source)) for source in (noise, channel)]
        assert torch.equal(algonquin(noisy[:, [frame]], speech, *sources, backend="numba").mean, together[:, [frame]])


def test_components_without_weight_still_pass_on_the_gradient_of_their_scores():
    speech = mixture(70, 23, spread=6.0)
    speech.means.requires_grad_()
    noise = mixture(1, 23)
    noisy = torch.randn(1, 2, 23)
    gradients = []
    for backend in ("numba", "torch"):
        settings = Settings(iterations=2, error_variance=0.05, backend=backend)
        inference = infer(noisy, speech, noise, None, None, settings, keep_scores=True)
        gradients += torch.autograd.grad(inference.log_joint.sum(), speech.means)
    assert (inference.log_joint.softmax(-1) < 1e-12).float().mean() > 0.9
    assert_agree(*zip(gradients))


@pytest.mark.parametrize("keep", [1, 8])
@pytest.mark.parametrize("bad", [[253], range(224, 240), range(0, 256, 3)])
def test_a_nan_in_the_prior_reaches_the_result_through_a_shortlist(keep, bad):
    speech = mixture(256, 23)
    speech.means[list(bad), 0] = torch.nan
    assert algonquin(torch.randn(1, 4, 23), speech, mixture(1, 23), shortlist=keep, backend="numba").mean.isnan().all()


def test_a_shortlist_repeats_no_component_when_few_are_possible():
    candidates = EXAMPLES["algonquin_shortlist"].arguments()._replace(keep=4)
    candidates.log_weights[:, 2:] = -torch.inf
    for chosen in select(candidates, "numba").components[candidates.valid].tolist():
        assert len(set(chosen)) == 4 and {0, 1} < set(chosen)


@pytest.mark.parametrize("rows", [0, 1, 128, 300])
def test_a_shortlist_holds_the_best_components_of_any_number_of_rows(rows):
    candidates = EXAMPLES["algonquin_shortlist"].arguments(rows=310)
    valid = torch.randperm(310) < rows
    found = select(candidates._replace(valid=valid), "numba").components
    expected = select(candidates, "torch").components
    assert torch.equal(found.sort().values, expected.sort().values * valid[:, None])


@pytest.mark.slow
def test_compiling_is_announced_once(tmp_path):
    program = (
        "import logging, sys, torch; from torch_robust.recognition import WordModels;"
        "logging.basicConfig(stream=sys.stdout); WordModels(['a']).decode(torch.zeros(1, 20, 13))"
    )
    cold, warm = (python("-c", program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert cold.count("Compiling the chain kernel") == 1 and not warm


@pytest.mark.slow
@needs_triton
def test_triton_in_its_interpreter():
    output = python(
        "-m",
        "pytest",
        "-q",
        "--numprocesses=0",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "values_and_gradients",
        TRITON_INTERPRET="1",
    )
    assert f"{len(SCENES)} passed" in output


def test_second_derivatives_through_the_fused_op():
    speech, noise, noisy = mixture(5, 3), mixture(1, 3), torch.randn(1, 2, 3)
    hessians = [
        torch.autograd.functional.hessian(
            lambda y, backend=backend: algonquin(y, speech, noise, backend=backend).mean.square().sum(), noisy
        )
        for backend in ("auto", "torch")
    ]
    assert_close(*hessians, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_memory_kept_for_backward_does_not_grow_with_components(backend):
    def kept(components):
        storages = {}

        def note(tensor):
            storages[tensor.untyped_storage().data_ptr()] = tensor
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            algonquin(
                torch.randn(1, 1000, 23, requires_grad=True),
                mixture(components, 23),
                mixture(1, 23),
                backend=backend,
            )
        return sum(tensor.untyped_storage().nbytes() for tensor in storages.values())

    assert kept(256) - kept(32) < 4 * 256 * 23 * 4  # The prior itself, and no more.


@pytest.mark.parametrize("failing", ["infer", "infer_backward", "select"])
def test_a_failing_kernel_warns_once_and_the_reference_takes_over(monkeypatch, failing):
    def fail(*arguments):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(f"torch_robust.kernels.algonquin.cpu.{failing}", fail)
    monkeypatch.setattr(dispatch, "_broken", set())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_agree(
                everything("auto", "cpu", torch.float32, shortlist=9),
                everything("torch", "cpu", torch.float32, shortlist=9),
            )
    assert sum("no compiler" in str(warning.message) for warning in caught) == 1
    with pytest.raises(RuntimeError, match="no compiler"):
        everything("numba", "cpu", torch.float32, shortlist=9)


def test_ties_and_nan_in_a_shortlist_stay_in_bounds():
    speech, noisy = (
        Mixture(torch.full((40,), 1 / 40), torch.zeros(40, 3), torch.ones(40, 3)),
        torch.zeros(1, 2, 3),
    )
    noisy[0, 1] = torch.nan
    result = algonquin(noisy, speech, mixture(1, 3), shortlist=7, component_probs=True)
    assert int((result.speech_probs[0, 0] > 0).sum()) == 7 and result.mean[0, 1].isnan().all()


def test_threads_and_forked_workers(request):
    request.addfinalizer(lambda threads=torch.get_num_threads(): torch.set_num_threads(threads))  # noqa: B008
    torch.set_num_threads(2)
    speech, noise, inputs = mixture(64, 23), mixture(1, 23), list(torch.randn(4, 1, 150, 23))

    def clean(noisy):
        return algonquin(noisy, speech, noise, backend="numba").mean

    expected = [clean(noisy) for noisy in inputs]  # The pool exists before the fork.
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(clean, inputs)), expected)
    loader = torch.utils.data.DataLoader(
        inputs, None, num_workers=2, collate_fn=clean, multiprocessing_context="fork", timeout=60
    )
    assert_close(list(loader), expected)


@pytest.mark.slow
def test_kernels_are_cached_when_the_install_folder_cannot_be_written(tmp_path):
    shutil.copytree(
        ROOT / "torch_robust",
        tmp_path / "torch_robust",
        ignore=shutil.ignore_patterns("__pycache__", "assets"),
    )
    (tmp_path / "torch_robust/kernels/active_set/__pycache__").touch()  # A file in the folder's place stops even root.
    program = (
        "import torch, torch_robust as tr; from torch_robust.kernels.active_set import cpu as k; "
        "tr.functional.bounded_map(torch.ones(2), torch.ones(2) > 1, torch.ones(2), torch.eye(2)); "
        "print(len(k._search.stats.cache_hits))"
    )
    home = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    assert [python("-c", program, cwd=tmp_path, **home).strip() for _ in range(2)] == ["0", "1"]
