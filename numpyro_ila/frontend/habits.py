"""Translates the arguments that people and packages pass to ``pymc.sample`` and Bambi's ``fit``."""

import difflib
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from numpyro_ila.kernel import ILA
from numpyro_ila.options import NUTS_ARGUMENTS

#: These tune NUTS or the way it is run. Each has the values that PyMC or Bambi use by default.
_WITHOUT_EFFECT: dict[str, tuple[Any, ...]] = {
    "init": ("auto",),
    "n_init": (200_000, 50_000),
    "jitter_max_retries": (10,),
    "nuts_sampler": ("pymc",),
    "blas_cores": ("auto",),
    **dict.fromkeys(("nuts", "nuts_sampler_kwargs", "compile_kwargs"), ({},)),
    **dict.fromkeys(("target_accept", "max_treedepth", "early_max_treedepth", "step_scale"), ()),
    **dict.fromkeys(("Emax", "gamma", "k", "t0", "scaling", "is_cov", "potential", "jitter"), ()),
    **dict.fromkeys(("backend", "chain_method", "mp_ctx", "progressbar_theme"), ()),
    **dict.fromkeys(("postprocessing_backend", "postprocessing_vectorize"), ()),
    "keep_warning_stat": (False,),
}
#: What cannot be honoured, unless it has this value. Each comes with the reason.
_REFUSED = {
    "step": (None, "ILA is the only step method"),
    "trace": (None, "the draws are kept in memory"),
    "callback": (None, "the draws are made in compiled batches"),
    "return_inferencedata": (True, "the result is always ArviZ's"),
    "discard_tuned_samples": (True, "most of warm-up makes no draws"),
    "save_warmup": (False, "most of warm-up makes no draws"),
    "log_prior": (False, "only pymc.compute_log_prior computes that, from the result"),
    "include_transformed": (False, "only constrained draws are kept"),
}
#: Bambi's names for the implementations of NUTS.
_NUTS = ("mcmc", "pymc", "nutpie", "numpyro", "blackjax", "nuts_numpyro", "nuts_blackjax")
_KERNEL_OPTIONS = [
    name
    for name, parameter in inspect.signature(ILA).parameters.items()
    if parameter.kind == parameter.KEYWORD_ONLY
]


def nearest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the known name nearest to this one, if any is near."""
    return "".join(f" Did you mean {x!r}?" for x in difflib.get_close_matches(name, list(known), 1))


def _refuse(name: str, value: Any) -> None:
    allowed, reason = _REFUSED[name]
    if value is not None and value is not allowed and value != ():
        raise ValueError(
            f"numpyro_ila cannot honour {name}={value!r:.80}, because {reason}. Leave it out, or "
            "use PyMC's own sampler."
        )


def _from_idata_kwargs(given: Mapping[str, Any]) -> dict[str, Any]:
    known = ("log_likelihood", "coords", "dims")
    for name, value in given.items():
        if name in _REFUSED:
            _refuse(name, value)
        elif name not in known:
            raise TypeError(f"idata_kwargs has the unknown key {name!r}.{nearest(name, known)}")
    return {name: given[name] for name in known if name in given}


def translate(
    options: Mapping[str, Any], own_names: Iterable[str]
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Sort the keyword arguments that ``sample`` does not name itself.

    :return: those that stand for its own arguments, by its names. Then the kernel's options, and
        the names that have no effect.
    """
    own: dict[str, Any] = {}
    kernel_options, ignored = {}, []
    for name, value in options.items():
        if name in _KERNEL_OPTIONS or name in NUTS_ARGUMENTS:
            kernel_options[name] = value
        elif name in _REFUSED:
            _refuse(name, value)
        elif name in _WITHOUT_EFFECT:
            if not any(repr(value) == repr(usual) for usual in (None, *_WITHOUT_EFFECT[name])):
                ignored.append(name)
        elif name == "inference_method":
            if value not in _NUTS:
                raise ValueError(
                    f"numpyro_ila cannot honour inference_method={value!r}, because it only "
                    "samples. Leave it out, or use Bambi's own fit."
                )
            ignored += [name] * (value not in _NUTS[:2])
        elif name == "idata_kwargs":
            own |= _from_idata_kwargs(value or {})
        elif name == "progressbar":
            own.setdefault("progress_bar", bool(value))
        elif name == "quiet":
            own |= {"progress_bar": False} if value else {}
        elif name == "include_mean":
            own |= {"include_response_params": True} if value else {}
        else:
            aliases = "idata_kwargs", "progressbar", "inference_method"
            known = [*own_names, *_KERNEL_OPTIONS, *_WITHOUT_EFFECT, *_REFUSED, *aliases]
            raise TypeError(f"Unexpected keyword argument {name!r}.{nearest(name, known)}")
    return own, kernel_options, ignored
