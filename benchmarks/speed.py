"""Speed and memory, on random models of stated sizes. Run it on an idle machine.

    python benchmarks/speed.py [PART ...] [--device cuda]

It needs the ``test`` extra. No corpus is read.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import soundfile
import torch
from measure import best, peak_megabytes, race, seconds
from sklearn import mixture
from speed_algonquin import algonquin, limit, scaling
from speed_cold import cold
from speed_switching import ar_slds, slds

from torch_robust import GaussianMixture, StereoMapper
from torch_robust.data import demo
from torch_robust.environment import QuietFramesNoise
from torch_robust.features import MelFrontEnd
from torch_robust.missing import ClusterReconstruction, CorrelationReconstruction, NoiseMask


def em_race(components: int, size: int, count: int, covariance: str, iterations: int, device: str) -> None:
    """Both start from the same mixture. The peer is timed for two numbers of iterations, so set-up does not count."""
    frames = (torch.randn(components, size)[torch.randint(components, (count,))] + torch.randn(count, size)).to(device)
    ours = GaussianMixture(components, size, covariance=covariance).to(device).initialize(frames)
    start = ours.full_mixture() if covariance == "full" else ours.mixture()
    weights, means, spreads = (part.detach().cpu().double() for part in start)
    peer = mixture.GaussianMixture(
        components,
        covariance_type=covariance[:4],
        reg_covar=ours.variance_floor,
        tol=0,
        init_params="random_from_data",
        weights_init=(weights / weights.sum()).numpy(),
        means_init=means.numpy(),
        precisions_init=(spreads.inverse() if covariance == "full" else 1 / spreads).numpy(),
    )
    with warnings.catch_warnings(action="ignore"):
        once, more = (
            seconds(lambda count=count: peer.set_params(max_iter=count).fit(frames.cpu().numpy()))
            for count in (1, iterations + 1)
        )
    ours.fit(frames, iterations=1, warm_start=True)
    taken = seconds(lambda: ours.fit(frames, iterations=iterations, warm_start=True))
    scores = ours(frames[None, :2000]).mean(), peer.score(frames[:2000].cpu().numpy())
    print(
        f"{covariance} {components} x {size}, {count} frames: {taken / iterations:.3f} s an iteration, "
        f"{(more - once) / taken:.1f} x scikit-learn; log-likelihoods {scores[0]:.3f} and {scores[1]:.3f}"
    )
    for repeats in (1, 4):
        used = peak_megabytes(lambda n=repeats: ours.fit([frames] * n, iterations=1, warm_start=True), device)
        print(f"  {used:.0f} MB at {repeats * count} frames")


def mixtures(device: str) -> None:
    em_race(256, 23, 100_000, "diagonal", 5, device)
    em_race(512, 80, 20_000, "full", 1, device)


def cleaners(device: str) -> None:
    front_end = MelFrontEnd(8000)
    speech = torch.cat([item.waveform for item in demo(8000).train])
    clean, noisy = (front_end(waveform[None])[0] for waveform in (speech, speech + 0.016 * torch.randn_like(speech)))
    noisy = noisy.to(device)
    mask = NoiseMask()(noisy, QuietFramesNoise()(noisy))
    cluster = ClusterReconstruction(23).fit(clean).to(device)
    correlation = CorrelationReconstruction(23).fit(clean).to(device)
    mapper = StereoMapper(512, 40).to(device)
    features = torch.randn(1, 20_000, 40, device=device)
    for name, call in {
        "cluster reconstruction, 128 clusters": lambda n: cluster(noisy[:, :n], mask[:, :n]),
        "correlation reconstruction": lambda n: correlation(noisy[:, :n], mask[:, :n]),
        "stereo mapping, 512 x 80": lambda n: mapper(features[:, :n]),
    }.items():
        speed = 20 / best(lambda call=call: call(2000))
        short, long = (peak_megabytes(lambda call=call, n=n: call(n), device) for n in (2000, 20_000))
        print(f"{name}: {speed:.0f} x real time; {short:.0f} MB for 20 s, {long:.0f} MB for 200 s")


def training(device: str) -> None:
    from torch_robust.experiments import config, loading, model
    from torch_robust.experiments import methods as training
    from torch_robust.training.utterances import NoisyBatches

    settings = config.compose(["method=network_noise", f"device={device}"])
    corpus = loading.load_corpus(settings)
    front_end = loading.front_end_of(settings)
    (system,) = training.build_systems(settings, model.Model(front_end, training.vocabulary_of(corpus))).values()
    material = loading.material_of(corpus, front_end, settings)
    batches = NoisyBatches(material, 16, material.simulator("recorded"))
    noisy, lengths = batches(0).features
    noise = type(guess := system.noise_estimator(noisy, lengths))(*(part.requires_grad_() for part in guess))
    states = torch.zeros(noisy.shape[:2], dtype=torch.int64, device=device)
    with torch.enable_grad():
        times = race(
            {
                "step": lambda: system(batches(0), states, 1.0).backward(),
                "layer": lambda: sum(system.cleaner(noisy, noise, lengths=lengths)).sum().backward(),
            }
        )
    print(f"network_noise: the layer takes {times['layer'] / times['step']:.0%} of mixing, forward and backward")


def enhance(device: str) -> None:
    speech = torch.cat([item.waveform for item in demo(16000).train])[: 60 * 16000]
    noisy = speech + 0.016 * torch.randn_like(speech)
    command = [Path(sys.executable).with_name("torch-robust")]
    print(f"--help: {best(lambda: subprocess.check_output([*command, '--help'])):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(Path(folder, "hour.wav"), "w", 16000, 1) as file:
            for _ in range(60):
                file.write(noisy.numpy())
        command += ["enhance", file.name, "--output", Path(folder, "out"), "--device", device]
        taken = seconds(lambda: subprocess.run(command, check=True, capture_output=True))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000
    print(f"the command on an hour-long file: {taken:.0f} s with start-up, at most {peak:.0f} MB")


def short_files(device: str) -> None:
    speech = torch.cat([item.waveform for item in demo(16000).train])
    lengths = torch.randint(8000, 64000, (1000,)).tolist()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as output:
        for index, length in enumerate(lengths):
            start = int(torch.randint(len(speech) - length, ()))
            noisy = speech[start : start + length] + 0.016 * torch.randn(length)
            soundfile.write(Path(folder, f"{index}.wav"), noisy.numpy(), 16000)
        command = [Path(sys.executable).with_name("torch-robust"), "enhance", folder, "--output", output]
        taken = seconds(lambda: subprocess.run([*command, "--device", device], check=True, capture_output=True))
    print(f"the command on 1,000 files, {sum(lengths) / 16000 / 60:.0f} minutes in all: {taken:.0f} s with start-up")


# enhance goes first, while this process is small: a child's peak memory counts that of its parent.
PARTS = {
    part.__name__: part
    for part in (enhance, short_files, algonquin, limit, scaling, mixtures, cleaners, slds, ar_slds, training, cold)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    print(f"torch {torch.__version__} on {arguments.device}, {torch.get_num_threads()} threads")
    for name in arguments.parts or PARTS:
        print(f"\n{name}")
        torch.manual_seed(0)
        with torch.set_grad_enabled(name in ("algonquin", "scaling")):
            PARTS[name](arguments.device)
