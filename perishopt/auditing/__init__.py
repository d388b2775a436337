"""`audit`: recompute every figure that the papers print. Only the printed figures are stored."""

from perishopt.auditing import khatri_gothi, singh_panda, verma, weibull3, yadav
from perishopt.auditing.records import Audit, Paper
from perishopt.auditing.verdicts import PaperAudit
from perishopt.instances.errors import InstanceError, brief, suggest

__all__ = ["Audit", "audit"]

_PAPERS = {
    "weibull3": weibull3.audit_paper,
    "khatri-gothi": khatri_gothi.audit_paper,
    "verma": verma.audit_paper,
    "yadav": yadav.audit_paper,
    "singh-panda": singh_panda.audit_paper,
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
    done = [PaperAudit(name) for name in _PAPERS if paper in (None, name)]
    for paper_audit in done:
        _PAPERS[paper_audit.paper](paper_audit)
    return Audit(
        papers=tuple(
            Paper(name=each.paper, citation=each.data["citation"], caveat=each.data["caveat"]) for each in done
        ),
        figures=tuple(figure for each in done for figure in each.figures),
        policies=tuple(policy for each in done for policy in each.policies),
        findings=tuple(finding for each in done for finding in each.findings),
    )
