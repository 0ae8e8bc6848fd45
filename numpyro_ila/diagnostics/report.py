"""The result of a diagnosis."""

import textwrap
from dataclasses import dataclass
from typing import NamedTuple

#: Every kind of problem, likeliest cause first. Each explains those after it better than they
#: explain it.
CAUSES = (
    "not_diagnosed",
    "changed_draws",
    "wrong_density",
    "invalid_start",
    "stale_model",
    "stale_fit",
    "unstable",
    "nan",
    "rounding",
    "jump",
    "wrong_gradient",
    "mirror_modes",
    "missed_mode",
    "map_search",
    "stale_expansion",
    "batch_noise",
    "theta_bias",
)
#: These follow from any problem before them, and are printed under the first, in these words.
SYMPTOMS = {
    "failed_solves": "failed steps",
    "stuck": "a stuck chain",
    "energy_error": "a large energy error",
    "disagreement": "chains that disagree",
    "missed_tail": "a missed tail",
    "stein": "draws that do not match the gradient",
    "mixing": "a slowly mixing mean",
    "spread_mixing": "a slowly mixing spread",
}
_ORDER = [*CAUSES, *SYMPTOMS]
_MAX_PRINTED = 3


class Check(NamedTuple):
    """One test, at the coordinate where it came out worst."""

    kind: str
    site: str
    #: The measured value over its limit, so that anything above 1 fails.
    severity: float
    #: What to tell the user if it fails.
    message: str

    @property
    def passed(self) -> bool:
        return bool(self.severity <= 1)

    def __repr__(self) -> str:
        return (
            f"Check(kind={self.kind!r}, site={self.site!r}, passed={self.passed}, "
            f"severity={self.severity:.3g})"
        )


class Problem(str):
    """A failed check's message, which names the site and the remedy."""

    kind: str
    site: str

    @classmethod
    def of(cls, kind: str, site: str, message: str) -> "Problem":
        problem = cls(message)
        problem.kind, problem.site = kind, site
        return problem


@dataclass(frozen=True, repr=False)
class Report:
    """What :func:`~numpyro_ila.diagnose` found. It prints as a few plain lines."""

    summary: str
    checks: tuple[Check, ...]

    @classmethod
    def of(cls, summary: str, checks: list[Check]) -> "Report":
        ordered = sorted(checks, key=lambda check: _ORDER.index(check.kind))
        return cls(summary, tuple(c._replace(severity=float(c.severity)) for c in ordered))

    @property
    def problems(self) -> list[Problem]:
        return [Problem.of(c.kind, c.site, c.message) for c in self.checks if not c.passed]

    def renaming(self, arguments: dict[str, str]) -> "Report":
        """Return the report with its advice in another function's argument names."""

        def renamed(message: str) -> str:
            for old, new in arguments.items():
                message = message.replace(f"{old}=", f"{new}=")
            return message

        checks = tuple(check._replace(message=renamed(check.message)) for check in self.checks)
        return Report(self.summary, checks)

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        how_it_ran, *found = self.summary.splitlines() or [""]
        structure = [_paragraph(line, "  ") for line in found]
        if self.ok:
            return "\n".join([f"ILA diagnosis: ok ({how_it_ran})", *structure])
        first, *rest = self.problems
        causes = [first, *(problem for problem in rest if problem.kind not in SYMPTOMS)]
        lines = [_paragraph(cause, "- ") for cause in causes[:_MAX_PRINTED]]
        if symptoms := [f"{SYMPTOMS[p.kind]} ({p.site})" for p in rest if p.kind in SYMPTOMS]:
            lines.insert(1, _paragraph(f"It also shows as {', '.join(symptoms)}.", "  "))
        verdict = f"{len(causes)} problem{'s' if len(causes) > 1 else ''}"
        return "\n".join([f"ILA diagnosis: {verdict} ({how_it_ran})", *structure, *lines])


def _paragraph(text: str, bullet: str) -> str:
    return textwrap.fill(
        text, 99, initial_indent=bullet, subsequent_indent="  ", break_on_hyphens=False
    )
