"""The ``export`` command: a front end as one ONNX file."""

from pathlib import Path

from torch_robust._utils import checks, extras
from torch_robust._utils.console import say
from torch_robust._utils.files import atomic
from torch_robust.frontends.base import FrontEnd, dry_share, load_front_end
from torch_robust.frontends.exporting import LIBRARIES, runner
from torch_robust.frontends.exporting.graphs import STEP_RATES, Step, Whole
from torch_robust.frontends.loading import PRETRAINED_RATES, named_folder

_RUNNER = "live_filter.py"


def _front_end(model: str, sample_rate: int | None) -> FrontEnd:
    if sample_rate is not None and sample_rate not in PRETRAINED_RATES and not Path(model).is_dir():
        raise ValueError(f"the packaged front ends are for 8000 and 16000 Hz, not {sample_rate}; --step takes any rate")
    rate = sample_rate or 16000
    front_end = load_front_end(named_folder(model, rate), rate)
    if sample_rate not in (None, front_end.sample_rate):
        raise ValueError(f"{model} is for {front_end.sample_rate} Hz, not {sample_rate}")
    return front_end


def _write_runner(path: Path) -> None:
    """It replaces that of another release, but no file of the user's own."""
    source = Path(runner.__file__).read_bytes()
    if path.exists() and not path.read_bytes().startswith(source.splitlines()[0]):
        return say(f"warning: {path} is not a runner from this command, so it was left as it is")
    with atomic(path) as temporary:
        temporary.write_bytes(source)
    say(f"Wrote {path}, which runs it with NumPy and ONNX Runtime alone")


def export_front_end(model: str, output: Path, sample_rate: int | None, dry: float | None, step: bool) -> int:
    """Write the file, once ONNX Runtime has agreed with the module, and return the exit status."""
    extras.require(LIBRARIES, "export needs", "export")
    from torch_robust.frontends.exporting import tracing

    if output.is_dir():
        raise ValueError(f"--output must name a file, such as {output / 'front_end.onnx'}; {output} is a folder")
    front_end = _front_end(model, None if step else sample_rate)
    rate = front_end.sample_rate if sample_rate is None else sample_rate
    share = dry_share(front_end, dry)
    if step:
        checks.integer("--sample-rate", rate, *STEP_RATES)
    module = Step(front_end, rate, share) if step else Whole(front_end, share)
    say("Tracing the front end, which takes up to a minute")
    graph = tracing.step_graph(module) if isinstance(module, Step) else tracing.whole_graph(module)
    with atomic(output) as temporary:
        temporary.write_bytes(graph.SerializeToString())
    say(f"Wrote {output}, for {rate} Hz")
    if step:
        _write_runner(output.with_name(_RUNNER))
    return 0
