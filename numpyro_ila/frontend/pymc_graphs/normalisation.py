"""Finds the parts of a PyMC model whose densities may not integrate to one."""

from typing import Any

import pymc
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.transforms import CircularTransform, _default_transform
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph import ancestors

from numpyro_ila.model.normalisation import improper_prior

_FLAT = (pymc.Flat, pymc.HalfFlat)
#: The names of PyMC's own distributions that leave out a constant, in some of its versions.
_WITHOUT_CONSTANT = ("car", "icar", "lkj", "wishart")


def is_angle(model: pymc.Model, rv: Any) -> bool:
    return isinstance(model.rvs_to_transforms[rv], CircularTransform)


def _distributions(model: pymc.Model, rv: Any) -> list[Any]:
    """List the random operations that a variable is made of, such as a walk's first step."""
    others = [other for other in model.basic_RVs if other is not rv]
    parts = (x for x in ancestors([rv], blockers=others) if x.owner and x not in others)
    return [x.owner.op for x in parts if hasattr(x.owner.op, "ndim_supp")]


def _lacks_its_constant(op: Any) -> bool:
    return type(op).__name__.lower().lstrip("_").startswith(_WITHOUT_CONSTANT)


def _is_known(op: Any) -> bool:
    is_custom = isinstance(op, CustomDistRV | CustomSymbolicDistRV)
    is_built_in = type(op).__module__.startswith(("pymc.", "pytensor."))
    return is_built_in and not is_custom and not _lacks_its_constant(op)


def _kind(transform: Any) -> Any:
    """Identify a transform. Two intervals differ in the code that gives their bounds."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)


def _keeps_its_support(model: pymc.Model, rv: Any) -> bool:
    transform = model.rvs_to_transforms[rv]
    return transform is None or _kind(transform) == _kind(_default_transform(rv.owner.op, rv))


def priors_in_doubt(model: pymc.Model) -> tuple[list[Any], list[Any]]:
    """Return the free variables whose priors need normalising, without and with their ancestors.

    :raises ValueError: if the model has no marginal likelihood, or none that can be estimated.
    """
    for rv in model.basic_RVs:
        parts = _distributions(model, rv)
        if isinstance(rv.owner.op, MinibatchRandomVariable):
            raise ValueError(
                f"The density of '{rv.name}' is scaled by total_size, as if it were subsampled, so "
                "the model has no marginal likelihood. Remove total_size."
            )
        if any(isinstance(op, _FLAT) for op in parts):
            raise improper_prior(rv.name)
        if rv in model.observed_RVs and any(map(_lacks_its_constant, parts)):
            raise ValueError(
                f"PyMC's density of the observed '{rv.name}' is not normalised, so the marginal "
                "likelihood is unknown. Write it with a normalised one, such as MvNormal."
            )
        if rv in model.free_RVs and is_angle(model, rv):
            raise ValueError(
                f"PyMC samples the angle '{rv.name}' on the whole line, where its density has no "
                "finite integral. For a marginal likelihood, give it "
                "default_transform=pymc.distributions.transforms.Interval(-np.pi, np.pi)."
            )
    in_doubt = [
        rv
        for rv in model.free_RVs
        if not (_keeps_its_support(model, rv) and all(map(_is_known, _distributions(model, rv))))
    ]
    needed = set(ancestors(in_doubt))
    return in_doubt, [rv for rv in model.free_RVs if rv in needed]
