"""What set-up asks about a model's code: which stages to try, and which kind of preconditioner."""

from dataclasses import dataclass

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.recentring.hierarchy import Reason
from numpyro_ila.transforms.interface import ModelStage, Proposal, Turn
from numpyro_ila.transforms.reading import Survey


class Analysis:
    """The questions. An answer may take a trace, so a fit asks as late as it can."""

    #: Why the last attempt at a stage failed.
    reason = Reason.NONE

    def kinds(self, turn: Turn) -> list[type[ModelStage]]:
        """List the kinds of stage to try at this turn."""
        raise NotImplementedError

    def propose(self, kind: type[ModelStage], survey: Survey | None) -> Proposal | None:
        """Plan a stage of this kind. If there is none, ``reason`` may say why."""
        raise NotImplementedError

    def identity(self, proposal: Proposal | None) -> Preconditioner:
        """Return L = I, of the kind to fit under this stage, or under none."""
        raise NotImplementedError


@dataclass
class FixedAnalysis(Analysis):
    """Answers that were decided before the fit, because its result must have known shapes."""

    proposals: list[tuple[Turn, Proposal]]
    fixed_identity: Preconditioner
    reason: Reason = Reason.NONE

    def kinds(self, turn: Turn) -> list[type[ModelStage]]:
        return [type(proposal.blank) for own, proposal in self.proposals if own == turn]

    def propose(self, kind: type[ModelStage], survey: Survey | None) -> Proposal:
        return next(proposal for _, proposal in self.proposals if type(proposal.blank) is kind)

    def identity(self, proposal: Proposal | None) -> Preconditioner:
        return self.fixed_identity
