import argparse
import os
import subprocess
import sys

from benchmarks.speed import stages, steps

# Has XLA compile the scan as one function, which by default it does only for tiny loops. It is read at start-up.
WHOLE_LOOP = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"

parser = argparse.ArgumentParser(
    description="The speed of the native engine. With no options, everything is run."
)
parser.add_argument("--cases", nargs="*", choices=[case.name for case in steps.CASES])
parser.add_argument("--against", nargs="*", choices=list(steps.OTHERS), default=list(steps.OTHERS))
parser.add_argument("--steps-only", action="store_true", help="leave out the measurements of whole stages")
options = parser.parse_args()

steps.print_table(
    [c for c in steps.CASES if options.cases is None or c.name in options.cases], options.against
)
if not options.steps_only:
    print(f"\nWith XLA_FLAGS={WHOLE_LOOP}:", flush=True)
    again = [sys.executable, "-m", "benchmarks.speed", "--steps-only", "--against", "JAX"]
    subprocess.run(again, env=os.environ | {"XLA_FLAGS": WHOLE_LOOP}, check=True)
    print()
    stages.print_fixed_cost()
    stages.print_start_up()
    stages.print_growth()
