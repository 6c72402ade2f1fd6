"""Algonquin's accuracy on set A against its iterations and the size of its prior.

    python benchmarks/curves.py

Every point gets its own insertion penalty from dev data.
"""

import copy
from pathlib import Path

from matplotlib.figure import Figure

from torch_robust._utils.pictures import save_figure
from torch_robust.experiments import run
from torch_robust.experiments.config import compose

ITERATIONS, SIZES = (1, 2, 3, 6), (4, 16, 64, 256, 512)

if __name__ == "__main__":
    config = compose(["experiment=digits_thesis", "method=algonquin_first", "sets=[A]", "output_dir=outputs/curves"])
    base, config["method"] = config["method"]["algonquin_first"], {}
    iterations, size = base["cleaner"]["iterations"], base["cleaner"]["speech"]["components"]
    curves = {
        "iterations": {count: (count, size) for count in ITERATIONS},
        "components of the speech prior": {count: (iterations, count) for count in SIZES},
    }
    for point in (point for curve in curves.values() for point in curve.values()):
        config["method"]["{}x{}".format(*point)] = method = copy.deepcopy(base)
        method["cleaner"]["iterations"], method["cleaner"]["speech"]["components"] = point
    results = run.evaluate(config)["methods"]

    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, (label, curve) in zip(figure.subplots(1, 2, sharey=True), curves.items(), strict=True):
        rows = (results["{}x{}".format(*point)]["accuracy"]["A"].values() for point in curve.values())
        value, low, high = zip(*rows, strict=True)
        axes.plot(list(map(str, curve)), value, marker="o")
        axes.fill_between(list(map(str, curve)), low, high, alpha=0.2)
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("word accuracy (%), set A")
    save_figure(figure, Path(config["output_dir"], "curves.png"))
