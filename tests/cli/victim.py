"""``cminimax`` in a process that is sent a signal at a chosen moment."""

import itertools
import os
import signal
import sys
from pathlib import Path

from torch_cminimax import CSVRG
from torch_cminimax.cli import _report, main
from torch_cminimax.problems import RobustRegression

MOMENTS = {
    "a file is replaced": (Path, "replace"),
    "the loss is called": (RobustRegression, "loss"),
    "a stage begins": (CSVRG, "run_stage"),
}


def run(arguments, folder, moment, calls, signal_number):
    """The signal comes just before the call after ``calls`` others."""
    owner, name = MOMENTS[moment]
    original, counter = getattr(owner, name), itertools.count()

    def signalled(*args):
        if next(counter) == calls:
            os.kill(os.getpid(), signal_number)
        return original(*args)

    setattr(owner, name, signalled)
    _report.plot_progress = lambda *_: None
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it ignored.
    os.chdir(folder)
    sys.exit(main([str(argument) for argument in arguments]))
