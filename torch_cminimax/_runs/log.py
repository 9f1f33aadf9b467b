"""The commands that made a run what it is."""

from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime

from torch_cminimax._runs.files import read_json, refusing_damage, write_json
from torch_cminimax._runs.folder import RunFolder


@dataclass(frozen=True)
class LogEntry:
    """A command that changed a run. A resume that is rolled back gives way to the rollback's entry.

    Attributes:
        command: "fit", "resume", "rollback" or "forget".
        file: The name of the file that it took or took back, if any.
        rows_before: The rows that the run had accepted, without the held-out ones.
        rows_after: The same afterwards.
        counts: Rows by what became of them, such as "new" or "held out".
        rule: The bound and the cut-off from then on, if it changed them.
        time: When it began, in ISO 8601 and UTC.
    """

    command: str
    file: str | None
    rows_before: int
    rows_after: int
    counts: dict[str, int] = field(default_factory=dict)
    rule: dict[str, float | None] = field(default_factory=dict)
    time: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))


def read_log(folder: RunFolder) -> list[LogEntry]:
    """Oldest first. What releases before the log did to a run is not in it."""
    if not folder.log.exists():
        return []
    with refusing_damage(folder.log):
        return [LogEntry(**entry) for entry in read_json(folder.log)]


def add_to_log(folder: RunFolder, entry: LogEntry) -> None:
    write_json(folder.log, [asdict(each) for each in (*read_log(folder), entry)])
