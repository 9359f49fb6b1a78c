"""Runs the fuzz targets under atheris, one after another. `make fuzz` calls it."""

import argparse
import hashlib
import importlib
import random
import re
import resource
import subprocess
import sys
from pathlib import Path

from tests.fuzz import TARGETS


def load(name):
    return importlib.import_module(f"tests.fuzz.{name}")


def fuzz(name, directory, seconds, seed):
    """Never returns: libFuzzer ends the process."""
    import atheris

    with atheris.instrument_imports(include=["now", "over", "transport"]):
        target = load(name)
    seeds = list(target.seeds())
    for data in seeds:
        (directory / "corpus" / hashlib.sha1(data).hexdigest()).write_bytes(data)

    def mutate(data, max_size, seed):
        dice = random.Random(seed)
        # Parsers written in C show no coverage, so libFuzzer drops most seeds as alike.
        if dice.random() < 0.2:
            data = dice.choice(seeds)[:max_size]
        structured = hasattr(target, "mutate") and dice.random() < 0.7
        changed = target.mutate(data, dice) if structured else None
        return (changed or atheris.Mutate(data, max_size))[:max_size]

    options = [
        f"-max_total_time={seconds}",
        f"-max_len={target.MAX_LEN}",
        f"-seed={seed}",
        f"-artifact_prefix={directory}/",
        "-timeout=120",
        "-print_final_stats=1",
    ]
    atheris.Setup([name, str(directory / "corpus"), *options], target.check, custom_mutator=mutate)
    atheris.Fuzz()


def measure(name, directory):
    """Print which statements of the target's files the corpus reaches, imports included."""
    import coverage

    meter = coverage.Coverage(data_file=None, include=["now/*", "transport/*"])
    meter.start()
    importlib.import_module("now.core")
    meter.stop()
    target = load(name)
    list(target.seeds())  # The simulated run behind them is not the corpus's doing.
    meter.start()
    for path in sorted((directory / "corpus").iterdir()):
        target.check(path.read_bytes())
    meter.stop()
    with (directory / "coverage.txt").open("w") as report:
        share = meter.report(include=target.COVERS, show_missing=True, file=report)
    print(f"{share:.0f}%")


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def supervise(name, directory, args):
    """Fuzz in a child, and print one line. Returns whether nothing was found."""
    command = [sys.executable, "-m", "tests.fuzz", name, "--directory", args.directory]
    options = ["--seconds", str(args.seconds), "--seed", str(args.seed)]
    before, log = cpu_seconds(), directory / "log.txt"
    with log.open("w") as output:
        child = subprocess.run([*command, *options, "--step", "fuzz"], stdout=output, stderr=output)
    spent, text = cpu_seconds() - before, log.read_text(errors="replace")
    if child.returncode:
        print(f"{text[-4000:]}\n{name}: FAILED; see {log}")
        for path in re.findall(r"Test unit written to (\S+)", text):
            print(f"  replay: python -m tests.fuzz {name} --replay {path}")
        return False
    runs = int(re.findall(r"number_of_executed_units: (\d+)", text)[-1])
    edges = re.findall(r"(?:INITED|DONE) +cov: (\d+)", text)
    share = subprocess.check_output([*command, "--step", "measure"], text=True).strip()
    print(
        f"{name}: {runs:,} inputs in {spent:.0f} s of CPU; edges {edges[0]} at first and"
        f" {edges[-1]} at last; {share} of statements ({directory / 'coverage.txt'})",
        flush=True,
    )
    return True


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"default: {' '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--directory", default=".fuzz", help="keeps corpora, logs and failures")
    parser.add_argument("--replay", type=Path, help="run one input, without atheris")
    parser.add_argument("--step", choices=["fuzz", "measure"], help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.targets).difference(TARGETS):
        parser.error(f"no target {', '.join(sorted(unknown))}; choose from {', '.join(TARGETS)}")
    if args.seconds < 1:
        parser.error("--seconds must be at least 1")  # To libFuzzer, 0 means for ever.
    if args.replay:
        if len(args.targets) != 1:
            parser.error("--replay needs exactly one target")
        print("accepted" if load(args.targets[0]).check(args.replay.read_bytes()) else "refused")
        return 0
    results = []
    for name in args.targets or TARGETS:
        directory = Path(args.directory, name)
        (directory / "corpus").mkdir(parents=True, exist_ok=True)
        if args.step == "fuzz":
            return fuzz(name, directory, args.seconds, args.seed)
        if args.step == "measure":
            return measure(name, directory)
        results.append(supervise(name, directory, args))
    print(f"{sum(results)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
