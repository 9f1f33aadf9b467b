import os
import subprocess
import sys

from benchmarks import speed
from benchmarks._common import parser
from benchmarks.speed import stages, steps
from benchmarks.speed.cases import ROWS

# Has XLA compile the scan as one function, which by default it does only for tiny loops. It is read at start-up.
WHOLE_LOOP = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def main() -> None:
    options = parser(speed.__doc__)
    options.add_argument("--cases", nargs="*", choices=[case.name for case in steps.CASES])
    options.add_argument("--against", nargs="*", choices=list(steps.OTHERS), default=list(steps.OTHERS))
    options.add_argument(
        "--steps-only", action="store_true", help="leave out the measurements of whole stages"
    )
    given = options.parse_args()
    cases = [case for case in steps.CASES if given.cases is None or case.name in given.cases]
    steps.print_table(cases[:1] if given.tiny else cases, given.against)
    if given.steps_only:
        return
    if "JAX" in given.against:
        print(f"\nWith XLA_FLAGS={WHOLE_LOOP}:", flush=True)
        again = [sys.executable, "-m", "benchmarks.speed", *sys.argv[1:], "--steps-only", "--against", "JAX"]
        subprocess.run(again, env=os.environ | {"XLA_FLAGS": WHOLE_LOOP}, check=True)
    print()
    rows = 600 if given.tiny else ROWS
    stages.print_fixed_cost(rows)
    stages.print_start_up()
    stages.print_growth(rows)


if __name__ == "__main__":
    main()
