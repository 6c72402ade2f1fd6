"""Algonquin's accuracy on set A against its iterations and the size of its prior.

    python benchmarks/curves.py

Every point gets its own insertion penalty from dev data.
"""

import copy

from matplotlib.figure import Figure

from torch_robust._utils.pictures import save_figure
from torch_robust.experiments.config import compose
from torch_robust.experiments.evaluate import evaluate

ITERATIONS = 1, 2, 3, 6
SIZES = 4, 16, 64, 256, 512

if __name__ == "__main__":
    config = compose(["experiment=digits_thesis", "method=algonquin_first", "sets=[A]", "output_dir=outputs/curves"])
    base = config.method.pop("algonquin_first")
    iterations = base["cleaner"]["iterations"]
    size = base["cleaner"]["speech"]["components"]
    curves = {
        "iterations": {count: (count, size) for count in ITERATIONS},
        "components of the speech prior": {count: (iterations, count) for count in SIZES},
    }
    for curve in curves.values():
        for point in curve.values():
            config.method["{}x{}".format(*point)] = method = copy.deepcopy(base)
            method["cleaner"]["iterations"], method["cleaner"]["speech"]["components"] = point
    results = evaluate(config).methods

    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, (label, curve) in zip(figure.subplots(1, 2, sharey=True), curves.items(), strict=True):
        ticks = [str(count) for count in curve]
        intervals = [results["{}x{}".format(*point)].accuracy["A"] for point in curve.values()]
        axes.plot(ticks, [each.value for each in intervals], marker="o")
        axes.fill_between(ticks, [each.low for each in intervals], [each.high for each in intervals], alpha=0.2)
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("word accuracy (%), set A")
    save_figure(figure, config.output_dir / "curves.png")
