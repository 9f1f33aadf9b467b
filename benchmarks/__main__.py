"""Lists the benchmarks, each of which runs as `python -m benchmarks.NAME`."""

import argparse
import ast
import pkgutil
import subprocess
import sys
import time
from pathlib import Path

FOLDER = Path(__file__).parent


def summaries() -> dict[str, str]:
    """The first line of each benchmark's docstring, read without importing its libraries."""
    found = {}
    for _, name, is_package in pkgutil.iter_modules([str(FOLDER)]):
        if not name.startswith("_"):
            path = FOLDER / name / "__init__.py" if is_package else FOLDER / f"{name}.py"
            found[name] = ast.get_docstring(ast.parse(path.read_text("utf-8"))).splitlines()[0]
    return found


def runs_tiny(name: str) -> bool:
    start, command = time.perf_counter(), [sys.executable, "-m", f"benchmarks.{name}", "--tiny"]
    done = subprocess.run(command, cwd=FOLDER.parent, capture_output=True, encoding="utf-8", check=False)
    passed = done.returncode == 0 and bool(done.stdout.strip())
    print(f"{name:16}{'ran' if passed else 'FAILED'} in {time.perf_counter() - start:.0f} s", flush=True)
    if not passed:
        print(done.stdout, done.stderr, sep="\n")
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="run each one at a tiny size")
    if parser.parse_args().tiny:
        failed = [name for name in summaries() if not runs_tiny(name)]
        sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
    for name, summary in summaries().items():
        print(f"{name:16}{summary}")


if __name__ == "__main__":
    main()
