"""The entry ``references`` of a result's metadata: what they gave, against what they should."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..options import SurrogateOptions
from ..paulis import Observable, Term, all_terms, letters, support
from ..policy.bias import TermBias, mode_of, term_bias
from ..policy.family import Family

_NONE = {"terms": (), "expected": (), "evs": (), "stds": ()}


def reference_report(
    family: Family, kin: Sequence[Family], options: SurrogateOptions, observables: Sequence[Observable]
) -> dict[str, Any]:
    """Return the readings of the observables' terms, and a ``note`` if some of those have none."""
    if (mode := mode_of(options, family)) == "off":
        return {"mode": mode, "note": "", **_NONE}
    fit, terms = term_bias(family, kin, checks=True), all_terms(observables) if observables else ()
    found = _NONE if fit is None else family.references.fits.get((fit.readings, terms), lambda: _readings(fit, terms))
    missing = len(terms) - len(set(found["terms"]))
    note = f"{missing:,} of {len(terms):,} Pauli term(s) have no reference of their own" if missing else ""
    reasons = [each.references.note for each in (family, *kin) if each.references.note]
    if missing and (reasons or not found["terms"]):
        note += f": {reasons[0] if reasons else 'no job has been sent that could carry one'}"
    return {"mode": mode, "note": note, **found}


def _readings(fit: TermBias, terms: Sequence[Term]) -> dict[str, Any]:
    asked = set(terms)
    own = fit.readings.where(np.isfinite(fit.readings.variances) & [term in asked for term in fit.readings.terms])
    labels = (" ".join(map("{}{}".format, letters(term), support(term))) for term in own.terms)
    arrays = own.expected, own.expected * own.limits, np.sqrt(own.variances + own.readout)
    return dict(zip(_NONE, (tuple(labels), *(tuple(each.tolist()) for each in arrays)), strict=True))


def joined_reports(reports: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the reports of several circuits as one, with the first note that any has."""
    readings = {name: tuple(each for report in reports for each in report[name]) for name in _NONE}
    return reports[0] | readings | {"note": next((report["note"] for report in reports if report["note"]), "")}
