"""``cminimax rollback``: a run as it was before its last resume."""

from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.log import LogEntry, add_to_log, read_log
from torch_cminimax._runs.model import load_run
from torch_cminimax._runs.run import RunRecord
from torch_cminimax._runs.stream import RunStream
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import shell_word
from torch_cminimax.cli._settings import FitSettings, RollbackSettings
from torch_cminimax.data._errors import counted


def rollback(given: Options) -> None:
    folder = RunFolder(RollbackSettings(**given).run)
    path = shell_word(folder.path)
    folder.read_description()  # Before the lock, which would leave a file in any folder.
    with folder.locked():
        log = read_log(folder)
        if not folder.previous.exists():
            raise ValueError(f"{path} has nothing to roll back: {_why_not(log)}. Nothing was changed.")
        # A damaged rollback point is refused here, before it replaces a sound run.
        earlier = RunRecord.open(folder.previous, FitSettings)
        status = folder.previous.read_status()
        if status:
            load_run(folder.previous.path)
        stream = RunStream.load(folder.stream)
        resume = next(entry for entry in reversed(log) if entry.command == "resume")
        rows = (
            read_log(folder.previous)[-1].rows_after if folder.previous.log.exists() else resume.rows_before
        )
        with folder.copied(own_history=False) as copy:
            add_to_log(copy.previous, LogEntry("rollback", resume.file, log[-1].rows_after, rows))
            folder.become(copy.previous)

    changes = [f"added {counted(resume.counts['new'], 'row')} from {resume.file}"] * bool(resume.file)
    changes += [
        f"{kind} {counted(n, 'row')}" for kind in ("replaced", "removed") if (n := resume.counts.get(kind))
    ]
    changes += ["changed the rule"] * (stream.rule != earlier.stream.rule)
    which = f", which {' and '.join(changes)}" if changes else ""
    print(f"Undid the resume of {resume.time}{which}. {path} has {counted(rows, 'row')} again.")
    if not earlier.is_finished(status):
        print(f"The run was unfinished then. Go on with: cminimax fit --resume {path}")
    if stream.predictions and len(stream) > len(earlier.stream):
        print(
            f"{stream.predictions} keeps any lines that it got for the undone rows, from row {len(earlier.stream)} on. "
            "The next resume that writes to it replaces them."
        )


def _why_not(log: list[LogEntry]) -> str:
    if rollbacks := [entry for entry in log if entry.command == "rollback"]:
        return f"its last resume was undone at {rollbacks[-1].time}, and a run keeps only one step back"
    if any(entry.command == "resume" for entry in log):
        return "its folder .previous is missing"
    return "no resume has changed it" + ("" if log else " since an earlier release wrote it")
