"""Asks each kind of stage about a model, and keeps their errors from costing the user a fit."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from importlib import metadata
from typing import TypeVar

import numpy as np

from numpyro_ila.fitting.analysis import Analysis
from numpyro_ila.geometry import choice
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.evaluator import Programs
from numpyro_ila.options import Options
from numpyro_ila.recentring.hierarchy import NotRecentred, Reason
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.interface import ModelStage, Proposal, Turn
from numpyro_ila.transforms.kinds import model_kinds
from numpyro_ila.transforms.mapped import Setting
from numpyro_ila.transforms.reading import Reading, Survey
from numpyro_ila.transforms.target import HostTarget

T = TypeVar("T")


class RecentringWarning(UserWarning):
    """An internal error kept a hierarchical model from being recentred. Please report it."""


class ModelAnalysis(Analysis):
    """The analysis of a model with its arguments. ``target`` is None if the data are traced."""

    def __init__(
        self,
        model: Reading,
        is_bounded_scalar: np.ndarray,
        options: Options,
        user_factor: np.ndarray | None,
        programs: Programs,
        target: HostTarget | None,
    ) -> None:
        self.model = model
        self._is_bounded_scalar = is_bounded_scalar
        self._options = options
        self._user_factor = user_factor
        self._programs = programs
        self._target = target
        self._proposals: dict[type[ModelStage], Proposal] = {}

    def _attempt(self, step: Callable[[], T]) -> T | None:
        """Run a step of a stage's analysis. If it fails, record the reason and return None.

        An unexpected error is a bug of ours. It becomes a warning, and the model is sampled in
        another parameterisation.
        """
        try:
            return step()
        except NotRecentred as refusal:
            if self.reason != Reason.INTERNAL_ERROR:
                self.reason = refusal.reason
        except Exception as error:
            if self.reason != Reason.INTERNAL_ERROR:
                warnings.warn(
                    "An internal error kept ILA from recentring this model. The draws are still "
                    "valid, but may take many times as long. Please report it, with the model, the "
                    f"version of JAX ({metadata.version('jax')}) and this message: {error!r:.500}",
                    RecentringWarning,
                    stacklevel=2,
                )
            self.reason = Reason.INTERNAL_ERROR
        return None

    @cached_property
    def _turns(self) -> dict[type[ModelStage], Turn | None]:
        kinds = model_kinds() if self._options.recenter else []
        return {kind: self._attempt(partial(kind.turn, self.model)) for kind in kinds}

    def kinds(self, turn: Turn) -> list[type[ModelStage]]:
        return [kind for kind, own in self._turns.items() if own == turn]

    def propose(self, kind: type[ModelStage], survey: Survey | None) -> Proposal | None:
        def traced() -> Proposal | None:
            """Trace the stage's programs at once, so that their errors are caught too."""
            proposal = kind.propose(self.model, survey)
            if proposal is None:
                return None
            if proposal.parts is not None:
                self._programs("parts", proposal.parts)
            self._programs("evaluate", Setting(Transforms((proposal.blank,))))
            self._proposals[kind] = proposal
            return proposal

        return self._attempt(traced)

    def proposals_behind(self, transforms: Transforms) -> list[tuple[Turn, Proposal]]:
        """Return the proposals that a fit's stages came from, each with its turn."""
        kinds = [type(stage) for stage in transforms.from_model]
        return [(self._turns[kind] or Turn.FIRST, self._proposals[kind]) for kind in kinds]

    @cached_property
    def _plain_identity(self) -> Preconditioner:
        kind, dim = self._options.kind, self.model.dim
        with np.errstate(all="ignore"):
            if kind == "auto":
                return choice.by_cost(self._target, dim)
            return choice.as_asked(kind, self._user_factor, self._target, dim)

    def identity(self, proposal: Proposal | None) -> Preconditioner:
        """Return the identity preconditioner of the kind that suits the target under a stage.

        A map adds no entries to the Hessian's pattern, so one sparse factor serves with or without
        it.
        """
        effects = None if proposal is None else proposal.blank.effects
        if proposal is None or effects is None:
            return self._plain_identity
        if proposal.leaves_coupling or self._options.kind != "auto":
            return self._plain_identity
        # Each of these has its own direction, and one along which the effects follow it.
        left = proposal.blank.unstandardised(self._is_bounded_scalar)
        rank = 2 * int(left.sum()) if proposal.whitens else None
        with np.errstate(all="ignore"):
            return choice.for_mapped(self._target, self.model.dim, rank)
