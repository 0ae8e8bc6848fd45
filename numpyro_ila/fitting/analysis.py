"""What a fit may ask about the model's code."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.recentring.hierarchy import NotRecentred, Reason
from numpyro_ila.recentring.layout import Plan
from numpyro_ila.transforms.target import HostTarget

T = TypeVar("T")


class RecentringWarning(UserWarning):
    """An internal error kept a hierarchical model from being recentred. Please report it."""


class Analysis:
    """The structure of a model. An answer may take a trace, so a fit asks as late as it can."""

    #: Its hyperparameters and effects, as a ``Hierarchy``. None if it is not to be recentred.
    hierarchy: Any
    #: Which coordinates its non-centred form would standardise. None if there are none.
    non_centred: Any
    #: Why the last attempt to recentre it failed.
    reason = Reason.NONE

    def plan(self, target: HostTarget, z: np.ndarray, rng: Generator) -> Plan:
        """Plan its conditional map, from probes around z."""
        raise NotImplementedError

    def identity(self, plan: Plan | None) -> Preconditioner:
        """Return L = I, of the kind to fit under the map with this plan, or under no map."""
        raise NotImplementedError

    def attempt(self, recentre: Callable[[], T]) -> T | None:
        """Run a step of recentring. If it fails, record the reason and return None.

        An unexpected error is a bug of ours. It must not cost the user a fit, so it becomes a
        warning, and the model is sampled in another parameterisation.
        """
        if self.reason == Reason.INTERNAL_ERROR:
            return None
        try:
            return recentre()
        except NotRecentred as refusal:
            self.reason = refusal.reason
        except Exception as error:
            self.reason = Reason.INTERNAL_ERROR
            warnings.warn(
                "An internal error kept ILA from recentring this model. The draws are still valid, "
                "but may take many times as long. Please report it, with the model, the version "
                f"of JAX ({metadata.version('jax')}) and this message: {error!r:.500}",
                RecentringWarning,
                stacklevel=2,
            )
        return None


@dataclass
class FixedAnalysis(Analysis):
    """Answers that were decided before the fit, because its result must have known shapes."""

    hierarchy: Any
    non_centred: Any
    fixed_plan: Plan | None
    fixed_identity: Preconditioner
    reason: Reason = Reason.NONE

    def plan(self, target: HostTarget, z: np.ndarray, rng: Generator) -> Plan:
        assert self.fixed_plan is not None
        return self.fixed_plan

    def identity(self, plan: Plan | None) -> Preconditioner:
        return self.fixed_identity
