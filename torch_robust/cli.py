"""The ``torch-robust`` command. Heavy imports wait until a command runs, so that help is instant."""

import argparse
import functools
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_robust import __version__
from torch_robust._utils import signals
from torch_robust._utils.extras import MissingExtraError
from torch_robust._utils.text import printable

_HYDRA_COMMANDS = {
    "train": "train an experiment's methods and store them in output_dir",
    "evaluate": "score an experiment's methods in noise, training them first if need be; alone, it runs the demo",
}
_HYDRA_FLAGS = {"-cd": "--config-dir", "-cn": "--config-name", "-cp": "--config-path", "-c": "--cfg", "-p": "--package"}
_HYDRA_FLAGS |= {flag: flag for flag in _HYDRA_FLAGS.values()}
_FUNCTIONS = {
    "transcribe": "torch_robust.commands.transcribe.command:transcribe_files",
    "compare": "torch_robust.commands.compare:compare_front_ends",
    "adapt": "torch_robust.training.tasks.adaptation.recipe:adapt",
    "enhance": "torch_robust.commands.enhance.command:enhance_files",
    "export": "torch_robust.commands.export:export_front_end",
    "check": "torch_robust.commands.check.command:check_device",
}
_GIVEN = "given"
_PIPE = Path("-")
_RECOGNIZER = "Whisper or a CTC model, from Hugging Face or a folder"
_DRY = "fraction of the input added to the cleaned audio, 0 to 1"
_OVERRIDES = """\
common overrides:
  experiment=NAME    demo (the default, no network needed), digits, an4, own, ...
  method=[A,B]       which methods, instead of the experiment's own
  output_dir=DIR     where the model and the results go
  model_dir=DIR      evaluate only: use this stored model
  device=NAME        auto, cpu, cuda, ...

Hydra's flags work too: --cfg job prints every key, --multirun sweeps."""


class _Once(argparse.Action):
    """Stores a flag's value. argparse's own action would drop all but the last."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, value: Any, flag: str | None = None
    ) -> None:
        earlier = vars(namespace).setdefault(_GIVEN, {}).setdefault(self.dest, value)
        if earlier != value:
            parser.error(f"{flag} was given twice, as {earlier} and as {value}, but it takes one value")
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    """Its commands are of this class too, so ``_Once`` is the action of every flag that names no other."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.register("action", None, _Once)


def _refuse_repeats(arguments: list[str]) -> None:
    """Hydra, too, would drop all but the last of a flag or of ``method``. Other keys are there to be overridden."""
    given: dict[str, str] = {}
    rest = iter(arguments)
    for argument in rest:
        key, equals, value = argument.lstrip("+").partition("=")
        if key in _HYDRA_FLAGS:
            key = _HYDRA_FLAGS[key]
            value = value if equals else next(rest, "")
        elif key != "method":
            continue
        if given.setdefault(key, value) != value:
            mend = "write method=[A,B] for both" if key == "method" else "it takes one value"
            raise ValueError(f"{key} was given twice, as {given[key]} and as {value}; {mend}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser("torch-robust", description="Clean noisy speech for a recogniser, and measure whether that helps.")
    parser.add_argument("--version", action="version", version=f"torch-robust {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _HYDRA_COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=_OVERRIDES,
            formatter_class=argparse.RawTextHelpFormatter,
        )
        command.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")

    transcribe = commands.add_parser("transcribe", help='recognise speech, and print "path<TAB>words" for each file')
    transcribe.add_argument("files", nargs="+", metavar="FILE_DIR_OR_MANIFEST")
    kinds = transcribe.add_mutually_exclusive_group()
    kinds.add_argument("--recognizer", metavar="NAME_OR_DIR", help=f"{_RECOGNIZER}; default: openai/whisper-small")
    kinds.add_argument("--model", type=Path, metavar="DIR", help="a recogniser from train or evaluate instead")
    transcribe.add_argument("--method", metavar="NAME", help="which method of --model; default: the best on dev data")
    transcribe.add_argument(
        "--front-end", metavar="NAME_OR_DIR", help="cleans the audio first, or none; default: chosen for the recogniser"
    )
    transcribe.add_argument("--dry", type=float, metavar="FRACTION", help=_DRY)
    transcribe.add_argument("--format", dest="file_format", choices=("json", "srt", "vtt"), help="segments with times")
    transcribe.add_argument("--output", type=Path, metavar="DIR", help="folder for one <stem>.<format> per recording")
    transcribe.add_argument("--overwrite", action="store_true", help="replace earlier outputs (never an input)")
    transcribe.add_argument(
        "--channels", choices=("auto", "apart", "mix"), help="default: auto, apart if each has a talker of its own"
    )

    compare = commands.add_parser("compare", help="measure whether cleaning lowers a recogniser's WER on your audio")
    compare.epilog = "Repeat --recognizer, --front-end and --noise to measure every combination."
    several = functools.partial(compare.add_argument, action="extend", nargs="+")
    repeated = functools.partial(compare.add_argument, action="append")  # The manifest may follow its one value.
    compare.add_argument("manifest", type=Path, metavar="MANIFEST", help="recordings with their transcripts")
    repeated("--recognizer", dest="recognizers", required=True, metavar="NAME_OR_DIR", help=_RECOGNIZER)
    compare.add_argument("--output", required=True, type=Path, metavar="DIR", help="folder for the report and results")
    several(
        "--front-end",
        dest="front_ends",
        metavar="NAME_OR_DIR",
        help="a front end, or a folder of audio that another tool cleaned; default: the recommended model",
    )
    several("--dry", dest="dries", default=[], type=float, metavar="FRACTION", help=f"values to try: {_DRY}")
    repeated("--noise", dest="noises", default=[], metavar="PATH", help="a noise to mix in, or a folder of noises")
    several("--snr", dest="snrs", default=[], type=float, metavar="DB", help="SNRs to add --noise at; default: 10 5 0")
    for command in (transcribe, compare):
        command.add_argument("--batch-size", type=int, metavar="N", help="windows decoded at once, if they fit")
        command.add_argument(
            "--keep-pauses", dest="skip_pauses", action="store_false", help="also decode what seems to hold no speech"
        )

    adapt = commands.add_parser("adapt", help="train a front end for your own noise and recogniser, in minutes")
    adapt.add_argument("--output", required=True, metavar="DIR", help="folder for the model, which --model then opens")
    adapt.add_argument("--model", metavar="NAME_OR_DIR", help="the front end to start from; default: the recommended")
    adapt.add_argument("--noise", metavar="PATH", help="a file or folder of the place's noise, with nobody talking")
    adapt.add_argument("--recordings", metavar="PATH", help="a file, folder or manifest of speech in that place")
    adapt.add_argument("--speech", metavar="PATH", help="clean speech to mix in; default: LibriSpeech, fetched once")
    adapt.add_argument("--recognizer", metavar="NAME_OR_DIR", help=f"{_RECOGNIZER}; needs recordings with transcripts")
    adapt.add_argument(
        "--steps", type=int, metavar="N", help="the most training steps; default: those of experiment=adapt"
    )
    for command in (transcribe, compare, adapt):
        command.add_argument(
            "--language", metavar="CODE", help="en, de, ..., or auto; default: the checkpoint's or speech's"
        )

    enhance = commands.add_parser("enhance", help="clean recordings for any recogniser")
    enhance.add_argument("inputs", nargs="+", type=Path, metavar="FILE_DIR_OR_MANIFEST")
    enhance.add_argument(
        "--output", required=True, type=Path, metavar="DIR", help="folder for one <stem>.wav per input"
    )
    enhance.add_argument(
        "--rate", type=int, metavar="HZ", help="makes the pipe (- --output -) carry raw int16 at this rate"
    )
    enhance.add_argument("--model", metavar="NAME_OR_DIR", help="general-v2 (the default), live-v2, or your own")
    enhance.add_argument("--method", metavar="NAME", help="if --model is an experiment's folder: which of its cleaners")
    enhance.add_argument(
        "--dry", type=float, metavar="FRACTION", help=f"{_DRY}; 0 removes the most noise; default: 0.1 for general-v2"
    )
    enhance.add_argument("--features", choices=("npy", "ark"), help="also write clean log mel and its variance")
    enhance.add_argument("--plot", action="store_true", help="also draw before and after as <stem>.png")
    enhance.add_argument("--overwrite", action="store_true", help="replace earlier outputs (never an input)")
    enhance.add_argument("--resume", action="store_true", help="keep outputs that are complete, and make the rest")
    for command in (transcribe, enhance):
        command.add_argument("--track", type=int, metavar="N", help="sound track, from 0; default: the file's choice")

    export = commands.add_parser("export", help="write a front end as one ONNX file")
    export.add_argument("--model", required=True, metavar="NAME_OR_DIR", help="general-v2, live-v2, or your own")
    export.add_argument("--output", required=True, type=Path, metavar="FILE.onnx")
    export.add_argument("--sample-rate", type=int, metavar="HZ", help="16000 (the default) or 8000; any for --step")
    export.add_argument("--dry", type=float, metavar="FRACTION", help=_DRY)
    export.add_argument("--step", action="store_true", help="export one 20 ms step of a causal model, for streams")

    check = commands.add_parser("check", help="test a device: every kernel and module, with errors and times")
    for command in (transcribe, compare, adapt, enhance, check):
        command.add_argument("--device", default="auto", help="auto, cpu, cuda, ...")
    return parser


def _is_pipe(options: dict[str, Any]) -> bool:
    ends = [*options["inputs"], options["output"]]
    if _PIPE not in ends:
        if options["rate"] is not None:
            raise ValueError("--rate is for raw samples in a pipe, as in enhance - --output - --rate 16000")
        return False
    if ends != [_PIPE, _PIPE]:
        raise ValueError("a pipe has - at both ends; redirect them for a file, as in enhance - --output - < a.wav")
    for name in ("method", "features", "plot", "resume", "track"):
        if options[name] is not None and options[name] is not False:
            raise ValueError(f"--{name} is for files, not for a pipe")
    return True


def _run(arguments: list[str]) -> int:
    if arguments and arguments[0] in _HYDRA_COMMANDS and not {"-h", "--help"} & set(arguments):
        _refuse_repeats(arguments[1:])
        from torch_robust.experiments import evaluate, launching, run

        launching.under_hydra(run.train if arguments[0] == "train" else evaluate.evaluate, arguments[1:])
        return 0
    options = vars(_parser().parse_args(arguments))
    options.pop(_GIVEN, None)
    command = options.pop("command")
    if command == "enhance":
        if _is_pipe(options):
            from torch_robust.commands.enhance.pipe import enhance_pipe

            return enhance_pipe(options["model"], options["dry"], options["rate"])
        del options["rate"]
    from torch_robust._utils import processes

    with processes.joined():
        result = pkgutil.resolve_name(_FUNCTIONS[command])(**options)
    return 0 if command == "adapt" else result


def _one_line(error: BaseException) -> str:
    """Hydra and OmegaConf explain over many lines; keep the cause and the choices."""
    lines = str(error).split("Config search path:")[0].splitlines()
    noise = "full_key:", "object_type=", "reference_type=", "To append to your config", "See https://"
    text = " ".join(line.strip() for line in lines if line.strip() and not line.strip().startswith(noise))
    if override := getattr(error, "override", None):
        return f"cannot read the override {override!r}: {text}"
    return text + (" No config has this key; --cfg job lists them." if "Could not override" in text else "")


def _show_warning(message: Warning | str, *details: object) -> None:
    print(printable(f"warning: {' '.join(str(message).splitlines())}"), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="surrogateescape")  # A file name that is not UTF-8 goes out as it came in.
    try:
        with warnings.catch_warnings(), signals.exiting():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            return _run(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # The reader has all that it wants. Python must not try to send it the rest at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        from_hydra = type(error).__module__.startswith(("hydra.", "omegaconf."))
        expected = from_hydra or isinstance(error, ValueError | OSError | MissingExtraError)
        if not expected or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"error: {printable(_one_line(error))}", file=sys.stderr)
        return 1
