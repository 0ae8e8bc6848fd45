"""The result of a diagnosis."""

import textwrap
from dataclasses import dataclass
from typing import NamedTuple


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


@dataclass(frozen=True, repr=False)
class Report:
    """What :func:`~numpyro_ila.diagnose` found. It prints as a few plain lines."""

    summary: str
    checks: tuple[Check, ...]

    @classmethod
    def of(cls, summary: str, checks: list[Check]) -> "Report":
        return cls(summary, tuple(c._replace(severity=float(c.severity)) for c in checks))

    @property
    def problems(self) -> list[Problem]:
        problems = []
        for check in self.checks:
            if not check.passed:
                problem = Problem(check.message)
                problem.kind, problem.site = check.kind, check.site
                problems.append(problem)
        return problems

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        count = len(self.problems)
        verdict = "ok" if self.ok else f"{count} problem{'s' if count > 1 else ''}"
        lines = [
            textwrap.fill(
                problem, 99, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
            )
            for problem in self.problems
        ]
        return "\n".join([f"ILA diagnosis: {verdict} ({self.summary})", *lines])
