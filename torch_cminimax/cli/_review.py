"""``cminimax report``."""

from torch_cminimax._runs.files import replacing
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.review.page import review_page
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._settings import FitSettings, ReviewSettings


def review(given: Options) -> None:
    folder = RunFolder(ReviewSettings(**given).run)
    name = folder.path.resolve().name
    page = folder.read_whole(lambda whole: review_page(RunRecord.open(whole, FitSettings), name))
    with replacing(folder.report) as file:
        file.write(page.encode(errors="replace"))  # A file's name need not be valid text.
    print(f"Written to {folder.report}")
