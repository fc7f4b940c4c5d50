"""Run every benchmark, or the named ones, and print their tables.

Each runs in a process of its own, one after another, so that none disturbs another's timings.
Where a peer or the public data are absent, the benchmark is skipped with the reason.
"""

import argparse
import ast
import re
import subprocess
import sys
import time
from pathlib import Path

from _common import print_table

HERE = Path(__file__).resolve()
_MISSING = re.compile(r"^ModuleNotFoundError: No module named '([^'.]+)'", re.MULTILINE)
_PEERS = {"doa_py", "hlsvdpropy", "nfoursid", "odrpack", "pymor", "sippy_unipi", "sklearn", "skrf"}


def benchmarks():
    """Return each benchmark's script by its name."""
    scripts = sorted(HERE.parent.glob("[!_]*.py"))
    return {script.stem: script for script in scripts if script != HERE}


def subject(script):
    """Return the first line of a script's docstring, without running it."""
    docstring = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8"))) or ""
    return docstring.partition("\n")[0].replace("``", "`")


def run(script):
    """Pass on a script's output as it comes, and return how it ended."""
    command = [sys.executable, "-u", "-X", "utf8", script]
    notes, traceback = [], ""
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
    ) as process:
        for line in process.stdout:
            # A traceback is held back, since it may only say that a peer is absent.
            if traceback or line.startswith("Traceback (most recent call last)"):
                traceback += line
                continue
            print(line, end="", flush=True)
            if line.startswith("skipped: "):
                notes.append(line.strip())
    if process.returncode and (missing := _MISSING.search(traceback)) and missing[1] in _PEERS:
        notes.append(f"skipped: {missing[1]} is not installed; install the extra 'peers'")
        print(notes[-1])
    else:
        print(traceback, end="")
        if process.returncode:
            return "failed"
    return "; ".join(notes) or "done"


def main():
    scripts = benchmarks()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all of them")
    parser.add_argument("--list", action="store_true", help="name the benchmarks, and run none")
    args = parser.parse_args()
    names = [Path(name).stem for name in args.names] or list(scripts)
    if unknown := [name for name in names if name not in scripts]:
        parser.error(f"no benchmark is called {unknown[0]}; choose among {', '.join(scripts)}")
    sys.stdout.reconfigure(errors="replace")
    if args.list:
        width = max(map(len, names))
        print("\n".join(f"{name:{width}}  {subject(scripts[name])}" for name in names))
        return 0
    rows = []
    for name in names:
        print(f"## {name}\n\n{subject(scripts[name])}\n", flush=True)
        start = time.perf_counter()
        ending = run(scripts[name])
        rows.append([name, f"{time.perf_counter() - start:.0f}", ending])
        print()
    print_table(["benchmark", "seconds", "outcome"], rows)
    return int(any(ending == "failed" for _, _, ending in rows))


if __name__ == "__main__":
    sys.exit(main())
