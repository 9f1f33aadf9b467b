"""``cminimax export``."""

from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.model import load_run
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import say
from torch_cminimax.cli._predict import output_file
from torch_cminimax.cli._settings import ExportSettings
from torch_cminimax.data._options import as_list


def export(given: Options) -> None:
    from torch_cminimax._learner.export.models import export_problem  # It needs an extra.

    settings = ExportSettings(**given)
    file = output_file("The file", settings.file, None, RunFolder(settings.run))
    model = load_run(settings.run)
    export_problem(model.problem, model.encoding, as_list(model.read_options.get("missing")), file)
    say(f"Written to {file}")
