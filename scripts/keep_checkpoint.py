"""Copy the state of a front end's training run into ``checkpoints``, small enough to commit.

python scripts/keep_checkpoint.py outputs/general-v2
"""

import math
import sys
from pathlib import Path

from torch_robust.experiments.fitting.checkpoints import read_checkpoint, write_checkpoint

KEPT = Path(__file__).parents[1] / "checkpoints"


def main(run: Path) -> None:
    sources = list(run.glob("training/spectra/checkpoint-*.safetensors"))
    if len(sources) != 1:
        sys.exit(f"{run}/training/spectra must hold one checkpoint, but has {len(sources)}")
    tensors = read_checkpoint(sources[0])
    step, _, seconds = tensors["progress"].tolist()
    kept = {name: tensor.half() for name, tensor in tensors.items() if name.startswith("now/")}
    kept["progress"] = tensors["progress"].new_tensor([step, -math.inf, seconds])  # The best weights are not kept.
    target = KEPT / run.name / sources[0].relative_to(run)
    write_checkpoint(target, kept)
    print(f"{target} is at step {step:.0f}, after {seconds / 3600:.2f} hours")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
