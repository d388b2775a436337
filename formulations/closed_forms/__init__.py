"""Formulas from textbooks and papers, each with its own optimum and the instances it applies to."""

from perishopt.formulations.closed_forms import khatri_gothi, singh_panda, textbook, verma, weibull3, yadav
from perishopt.formulations.closed_forms.form import ClosedForm

FORMS: tuple[ClosedForm, ...] = (
    *textbook.FORMS,
    weibull3.FORM,
    khatri_gothi.FORM,
    verma.WITHOUT_DECAY,
    verma.FORM,
    yadav.FORM,
    singh_panda.FORM,
)
