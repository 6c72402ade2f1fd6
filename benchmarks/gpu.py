"""Everything that needs a GPU, in one run of at most eight minutes on 16 cores, with no network.

    python benchmarks/gpu.py --output DIR [--recognizer NAME_OR_DIR]

First, side by side: ``check``, ``pytest -m cuda``, a few steps of each kind of training, ``compare``, and a run of
every module that compiles its kernels. Then, alone: the times of the modules, Algonquin against ``torch.compile``,
and ``enhance`` on ten hours of short files. A part that fails or runs out of time stops no other.

It reads the ``librispeech`` folder under ``TORCH_ROBUST_DATA``, and a Whisper from the cache or a folder.
DIR gets ``report.md`` and ``log.txt``. The exit status is 1 if a part failed, or a module waited for the device.
"""

import argparse
import datetime
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import gpu_jobs
from gpu_cases import CASES, YARDSTICK
from gpu_times import RACES

from torch_robust.commands.check.command import machine

ROOT = Path(__file__).parents[1]
LIMITS = {"side by side": 220, "times": 170, "enhance": 60, "each time": 40}
"""In seconds."""
SMALL_NAMES = "MelFrontEnd", "AlgonquinLayer", next(iter(RACES))


class Result(NamedTuple):
    seconds: float
    failure: str | None
    output: str


def run(command: Sequence[str], deadline: float) -> Result:
    """In a process group of its own, so that its workers end with it."""
    start = time.monotonic()
    if start >= deadline:
        return Result(0, "no time was left", "")
    settings = {"HF_HUB_OFFLINE": "1", "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}
    settings["PYTHONPATH"] = os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])])
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | settings, start_new_session=True, **streams) as process:
        try:
            output, _ = process.communicate(timeout=deadline - start)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            return Result(time.monotonic() - start, "it ran out of time", process.communicate()[0])
    last_line = output.strip().rpartition("\n")[2]
    failure = f"status {process.returncode}: {last_line[:200]}" if process.returncode else None
    if "using the slower torch reference" in output:
        failure = failure or "a kernel failed"
    return Result(time.monotonic() - start, failure, output)


def times(command: Sequence[str], names: Sequence[str], deadline: float) -> tuple[dict[str, Any], dict[str, Result]]:
    """The rows of ``gpu_times.py``, which starts again behind each failure, and those failures."""
    rows: dict[str, Any] = {}
    failures: dict[str, Result] = {}
    while left := [name for name in names if name not in rows and name not in failures]:
        result = run([*command, *left], deadline)
        for line in result.output.splitlines():
            if line.startswith('{"'):
                rows |= json.loads(line)
        if stopped_at := next((name for name in left if name not in rows), None):
            failures[stopped_at] = result._replace(failure=result.failure or "it gave no figures")
    return rows, failures


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "/") for cell in line) + " |" for line in lines)


def module_table(rows: dict[str, Any]) -> str:
    def pair(row: dict[str, Any], size: str, figure: str, digits: int = 0) -> str:
        values = [row[f"{size} {which}"].get(figure) for which in ("forward", "both")]
        return "" if None in values else " / ".join(f"{value:,.{digits}f}" for value in values)

    def cells(row: dict[str, Any]) -> list[str]:
        counts = (pair(row, "batch", figure) for figure in ("launches", "waits", "MB"))
        return [pair(row, "batch", "ms", 1), *counts, pair(row, "one", "ms", 1)]

    headings = "Forward / with backward", "Batch, ms", "Launches", "Waits", "MB", "One utterance, ms"
    return table(headings, ([name, *cells(row)] for name, row in rows.items() if name in CASES))


def race_table(rows: dict[str, Any]) -> str:
    def cell(ours: float, rival: float) -> str:
        return f"{ours:.2f} against {rival:.2f} ms: {rival / ours:.1f} times as fast"

    races = ([name, cell(**row["forward"]), cell(**row["both"])] for name, row in rows.items() if name in RACES)
    return table(("Against torch.compile", "Forward", "With backward"), races)


def waiting(rows: dict[str, Any]) -> dict[str, Result]:
    own = {name: row for name, row in rows.items() if name in CASES and name != YARDSTICK}
    names = [name for name, row in own.items() if any(figures.get("waits") for figures in row.values())]
    return {name: Result(0, "it waits for the device", "") for name in names}


def commit() -> str:
    described = run(["git", "describe", "--always", "--dirty"], time.monotonic() + 10)
    return "unknown" if described.failure else described.output.strip()


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"])
    parser.add_argument("--recognizer", default="openai/whisper-tiny", help="a Whisper, in the cache or in a folder")
    parser.add_argument("--commit", help="for a copy of the code that has no git history")
    parser.add_argument("--small", action="store_true", help="a dry run: little audio, few modules and no checks")
    parser.add_argument("--slowness", type=float, default=1, help="multiplies every limit on time")
    arguments = parser.parse_args()
    arguments.recordings = Path(os.environ.get("TORCH_ROBUST_DATA", ""), "librispeech")
    if not (arguments.recordings / "transcripts.txt").is_file():
        parser.error("TORCH_ROBUST_DATA must name a folder that holds librispeech/transcripts.txt")
    if Path(arguments.recognizer).exists():
        arguments.recognizer = str(Path(arguments.recognizer).resolve())
    return arguments


def main() -> int:
    arguments = parse()
    device = arguments.device
    heading = f"{machine(device)}; commit {arguments.commit or commit()}; {datetime.date.today()}"
    heading += "; a dry run, at none of the sizes named" * arguments.small
    arguments.output.mkdir(parents=True, exist_ok=True)
    names = SMALL_NAMES if arguments.small else [*RACES, *CASES]
    timer = [sys.executable, str(ROOT / "benchmarks/gpu_times.py"), "--device", device, *["--small"] * arguments.small]

    def after(part: str) -> float:
        return time.monotonic() + arguments.slowness * LIMITS[part]

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        gpu_jobs.write_training_material(folder)
        audio_seconds = gpu_jobs.write_sentences(folder, arguments.recordings, hours=0.003 if arguments.small else 10)
        jobs = gpu_jobs.training(folder, device, arguments.recognizer)
        jobs["compare"] = gpu_jobs.compare(folder, device, arguments.recognizer)
        warm_ups = []
        if not arguments.small:
            jobs["check"] = [*gpu_jobs.COMMAND, "check", "--device", device]
            jobs["pytest -m cuda"] = [sys.executable, "-m", "pytest", "-q", "-m", "cuda"]
            warm_ups = [names[first::5] for first in range(5)]
        deadline = after("side by side")
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            running = {name: pool.submit(run, command, deadline) for name, command in jobs.items()}
            for share in warm_ups:
                pool.submit(times, timer, share, deadline)
        results = {name: future.result() for name, future in running.items()}
        limit = arguments.slowness * LIMITS["each time"]
        rows, failures = times([*timer, "--limit", str(limit)], names, after("times"))
        results["enhance"] = enhanced = run(gpu_jobs.enhance(folder, device), after("enhance"))
    results |= failures | waiting(rows)

    outcomes = ([name, f"{result.seconds:.0f}", result.failure or "ok"] for name, result in results.items())
    parts = [heading, table(("Part", "Seconds", "Result"), outcomes), module_table(rows), race_table(rows)]
    if not enhanced.failure:
        speed = audio_seconds / enhanced.seconds
        parts.append(f"`enhance` cleaned {audio_seconds / 3600:.3g} hours at {speed:,.1f} times real time.")
    report = "\n\n".join(parts) + "\n"
    log = "".join(f"==== {name}\n{result.output}\n" for name, result in results.items())
    (arguments.output / "report.md").write_text(report)
    (arguments.output / "log.txt").write_text(log)
    print(report)
    return int(any(result.failure for result in results.values()))


if __name__ == "__main__":
    sys.exit(main())
