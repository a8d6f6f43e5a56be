"""What the check can show that the whole search lacked, and the request that makes up for it."""

import dataclasses
from typing import Any

import numpy as np

from ..problems._regime import STATED
from ._assembly import Finding
from ._request import Request, Stages


def _slips(finding: Finding) -> dict[int, Any]:
    """By how much each path constraint that the search holds met is broken between samples."""
    result, name = finding.optimum, finding.fields["status"].name
    if result is None or result.refiner.model.is_static or name not in ("too_coarse", "infeasible"):
        return {}
    (height, _, _, allowed), model = result.certificate.path.peaks, result.refiner.model
    depths = np.max(height, axis=(0, 1), where=height > allowed, initial=0.0)
    if name == "infeasible":  # perhaps only by the margins that earlier slips have called for
        margins = result.candidate.frame.intervals.margins
        depths *= np.any((margins > 0) & (margins < np.inf), axis=(0, 1))
    rows = np.flatnonzero((depths > 0) & (model.path_kinds == STATED))
    return {int(row): np.asarray(depths[row]) for row in rows if row not in model.swept_rows}


def slips_between_samples(request: Request, finding: Finding) -> bool:
    return bool(_slips(finding))


def watching_peaks(request: Request, finding: Finding) -> Request:
    """The request that holds each such constraint at its highest point between the samples."""
    model = request.model
    depths = _slips(finding) | dict(zip(model.swept_rows, model.swept_depths, strict=True))
    rows, values = zip(*sorted(depths.items()), strict=True)
    model = dataclasses.replace(model, swept_rows=rows, swept_depths=values)
    return dataclasses.replace(request, model=model)


def may_be_stiff(request: Request, finding: Finding) -> bool:
    status, integrator = finding.fields["status"], request.integrator
    is_open = finding.is_explicit and integrator.solver is None and integrator.stiff is None
    return is_open and status.name in ("integration_failed", "too_coarse") and status._culprit != -2


def with_implicit_steps(request: Request, finding: Finding) -> Request:
    changes: dict[str, Any] = {
        "integrator": dataclasses.replace(request.integrator, stiff=True, steps=None)
    }
    if finding.fields["status"] == "too_coarse" and request.stages.ends_with_newton:
        # The search itself got through, and implicit steps are too dear to repeat it.
        guess = finding.solution(request.structure)
        changes |= {"stages": Stages(None, request.stages.refiner, 1), "guess": guess}
    return dataclasses.replace(request, **changes)
