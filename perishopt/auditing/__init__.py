"""`audit`: recompute every figure that the papers print. Only the printed figures are stored."""

from perishopt.auditing import khatri_gothi, singh_panda, verma, weibull3, yadav
from perishopt.auditing.records import Audit, Paper
from perishopt.auditing.verdicts import Examination
from perishopt.instances.errors import InstanceError, brief, suggest

__all__ = ["Audit", "audit"]

_PAPERS = {
    "weibull3": weibull3.examine,
    "khatri-gothi": khatri_gothi.examine,
    "verma": verma.examine,
    "yadav": yadav.examine,
    "singh-panda": singh_panda.examine,
}


def audit(paper: str | None = None) -> Audit:
    """Set each printed figure beside the formula's value and the exact one, and give a verdict.

    Args:
        paper: one of `weibull3`, `khatri-gothi`, `verma`, `yadav` and `singh-panda`; by default, all.

    >>> audit("verma").table["verdict"].tolist()
    ['reproduced', 'reproduced', 'reproduced', 'not reproduced']
    """
    if paper is not None and not (isinstance(paper, str) and paper in _PAPERS):
        raise InstanceError(f"{brief(paper)} is not one of the papers. {suggest(str(paper), _PAPERS)}")
    done = [Examination(name) for name in _PAPERS if paper in (None, name)]
    for examination in done:
        _PAPERS[examination.paper](examination)
    return Audit(
        papers=tuple(Paper(name=e.paper, citation=e.data["citation"], caveat=e.data["caveat"]) for e in done),
        figures=tuple(figure for e in done for figure in e.figures),
        policies=tuple(policy for e in done for policy in e.policies),
        findings=tuple(finding for e in done for finding in e.findings),
    )
