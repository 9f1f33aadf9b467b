"""What the modules in a loss find on the rows seen."""

from collections import Counter

from torch_cminimax._metrics.evaluation import measuring
from torch_cminimax.losses._term import Term
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import survey_of


def report(optimizer: ContinualOptimizer) -> dict[str, float]:
    """What the modules in the optimizer's loss find on all rows seen, such as ``{"fairness/gap": 0.01, ...}``.

    It costs one pass over the rows, and none if the loss has no such module. Each module's docstring lists its
    names. A second module of a kind is numbered, as in "fairness_2/gap". Groups without rows are left out.
    """
    found: dict[str, float] = {}
    kinds: Counter[str] = Counter()
    with measuring(optimizer) as (objective, _):
        survey = survey_of(optimizer)
        terms = [part for part in survey.parts if isinstance(part, Term)]
        for term, sums in survey.read(objective, range(len(objective.history)), terms).items():
            kinds[term.title] += 1
            title = term.title if kinds[term.title] == 1 else f"{term.title}_{kinds[term.title]}"
            found |= {f"{title}/{name}": value.item() for name, value in term.findings(sums).items()}
    return found
