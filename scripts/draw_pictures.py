"""Draw the README's and the simulator's pictures, and diagrams of Algonquin and stereo mapping, into docs/pictures."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from torch_robust import MelFrontEnd, Mixture, StereoMapper, functional
from torch_robust._utils.pictures import save_figure, spectrograms
from torch_robust.data import add_noise, demo, read_audio
from torch_robust.data.corpora import DEMO_FOLDER
from torch_robust.evaluation.experiment.sample import before_and_after
from torch_robust.simulation import AddNoise, Reverberate, Simulator

FOLDER = Path(__file__).parents[1] / "docs/pictures"
BAND = 8


def _log_mel_panels(sounds: dict[str, torch.Tensor]) -> Figure:
    mel = MelFrontEnd(16000, bands=64)
    panels = {title: mel(sound[None]).log_mel[0] for title, sound in sounds.items()}
    figure = spectrograms(panels, max(map(len, sounds.values())) / 16000)
    figure.set_size_inches(8, 2.8)
    for axes in figure.axes:
        low, high = axes.images[0].get_clim()
        axes.images[0].set_clim(low + 4, high)
    return figure


def cleaning() -> Figure:
    return _log_mel_panels(before_and_after())


def simulation() -> Figure:
    speech = read_audio(DEMO_FOLDER / "sentence.flac", 16000)
    simulator = Simulator(Reverberate(rt60=0.7, drr_db=-5), AddNoise("bursts", snr_db=12))
    noisy, target, _ = simulator(speech[None], seed=0)
    return _log_mel_panels({"speech": speech, "noisy": noisy[0], "target": target[0]})


def _gaussian(mean: float, variance: float) -> Mixture:
    return Mixture(torch.ones(1), torch.full((1, 1), mean), torch.full((1, 1), variance))


def _density(x: torch.Tensor, mean: float, variance: float) -> torch.Tensor:
    return torch.distributions.Normal(mean, variance**0.5).log_prob(x).exp()


def algonquin() -> Figure:
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    x = torch.linspace(-6, 6, 400)
    left.plot(x, torch.logaddexp(x, torch.zeros(())), color="black")
    left.set(title="With noise at level 0", xlabel="clean log power x", ylabel="observed log power y")
    right.plot(x, _density(x, -1, 4), color="gray", linestyle="--", label="prior")
    for observed, label in ((3.5, "speech above the noise"), (0.1, "speech buried in noise")):
        cell = torch.full((1, 1, 1), observed)
        posterior = functional.algonquin(cell, _gaussian(-1.0, 4.0), _gaussian(0.0, 0.2), iterations=5)
        mean = float(posterior.mean)
        (line,) = right.plot(x, _density(x, mean, float(posterior.variance)), label=label)
        left.axhline(observed, color=line.get_color(), linewidth=1)
    right.set(title="The posterior for each observation", xlabel="clean log power x", yticks=[])
    right.legend(frameon=False, loc="upper left")
    return figure


def stereo() -> Figure:
    mel = MelFrontEnd(8000)
    speech = [item.waveform for item in demo(8000).train[:60]]
    mixtures = [add_noise(waveform, torch.randn_like(waveform), 5, 8000) for waveform in speech]
    clean = [mel(waveform[None]).log_mel[0, :, BAND, None] for waveform in speech]
    noisy = [mel(waveform[None]).log_mel[0, :, BAND, None] for waveform in mixtures]
    mapper = StereoMapper(4, 1, context=0)
    mapper.fit_pairs(clean, noisy, iterations=30)
    observed = torch.cat(noisy)
    y = torch.linspace(observed.quantile(0.01), observed.max(), 200)

    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.scatter(observed[::3], torch.cat(clean)[::3], s=3, alpha=0.3, label="training pairs")
    axes.plot(y, mapper(y[None, :, None]).mean.flatten(), color="black", label="mapping")
    axes.set(xlabel="noisy log power y", ylabel="clean log power x")
    axes.legend(frameon=False, loc="lower right")
    return figure


if __name__ == "__main__":
    torch.manual_seed(0)
    with torch.no_grad():
        for draw in (cleaning, algonquin, stereo, simulation):
            save_figure(draw(), FOLDER / f"{draw.__name__}.png")
