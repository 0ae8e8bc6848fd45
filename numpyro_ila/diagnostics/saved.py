"""A report as attributes of an ArviZ result, tied to the draws that it is about."""

import json
import re
import zlib
from typing import Any

import numpy as np

from numpyro_ila.diagnostics.report import Check, Report

_TEXT, _CHECKS, _CHECKSUMS = "diagnosis", "diagnosis_checks", "diagnosis_checksums"
#: Where a package names itself, and what stood there when the draws were diagnosed.
_INTERFACE, _INTERFACE_THEN = "modeling_interface", "diagnosis_interface"


def attribute(result: Any, name: str) -> Any:
    """Read an attribute of a result's posterior, or else of its top level. None if it has none.

    Some packages replace the top level's attributes, and format 5 has no others.
    """
    return getattr(result, "posterior", result).attrs.get(name, result.attrs.get(name))


def _checksum(variable: Any) -> int:
    """Identify a variable's values, in whatever order its dimensions are."""
    dims = sorted(variable.dims, key=lambda dim: (dim != "chain", dim != "draw", dim))
    return zlib.crc32(np.ascontiguousarray(variable.transpose(*dims).values, float).data)


def as_attributes(report: Report, posterior: Any) -> dict[str, str]:
    """Encode a report on the draws of ``posterior``, in a form that netCDF can store."""
    checksums = {name: _checksum(variable) for name, variable in posterior.data_vars.items()}
    return {
        _TEXT: str(report),
        _CHECKS: json.dumps([report.summary, report.checks]),
        _CHECKSUMS: json.dumps(checksums),
        _INTERFACE_THEN: posterior.attrs.get(_INTERFACE, ""),
    }


def _change(result: Any, summary: str) -> str | None:
    """Say how a result's draws differ from those that were diagnosed, if they do.

    Variables may have been added, dropped or renamed.
    """
    posterior = getattr(result, "posterior", result)
    chains, draws = (posterior.sizes.get(dim, 1) for dim in ("chain", "draw"))
    seen = re.match(r"\d+ x [\d,]+ draws", summary)
    if seen and seen[0] != f"{chains} x {draws:,} draws":
        return f"it holds {chains} x {draws:,} draws, and not {seen[0]}"
    if attribute(result, _CHECKSUMS) is None:
        return None
    stored = json.loads(attribute(result, _CHECKSUMS))
    known = [name for name in stored if name in posterior.data_vars]
    if posterior.attrs.get(_INTERFACE) == "bambi" and attribute(result, _INTERFACE_THEN) == "":
        # Bambi's own fit has since shifted its intercepts back from centred predictors.
        known = [name for name in known if not name.endswith("Intercept")]
    for name in known:
        if _checksum(posterior[name]) != stored[name]:
            return f"{name} has other values"
    numbers = (x for x in posterior.data_vars.values() if x.dtype.kind in "biuf")
    if stored and not known and not any(_checksum(x) in stored.values() for x in numbers):
        return "none of its variables is left"
    return None


def read_report(result: Any) -> Report:
    """Return the report of a result, with one more problem if its draws have changed."""
    encoded = attribute(result, _CHECKS)
    if not isinstance(encoded, str):
        raise ValueError(
            "This result holds no diagnosis, or several that were joined. Give diagnose a result "
            "of numpyro_ila.sample, or the MCMC itself."
        )
    summary, stored = json.loads(encoded)
    checks = list(map(Check._make, stored))
    if change := _change(result, summary):
        message = (
            f"The result was sliced or changed after it was diagnosed: {change}. The diagnosis "
            "holds only for the result as sample returned it."
        )
        checks.append(Check("changed_draws", "", np.inf, message))
    return Report.of(summary, checks)
