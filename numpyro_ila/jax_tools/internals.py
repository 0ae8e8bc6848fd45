"""Everything that this package takes from JAX beyond its stable interface."""

from typing import Any

import jax

from numpyro_ila.dependencies import unstable

TESTED = "0.8 to 0.12"

buffer_callback = unstable("jax.experimental.buffer_callback:buffer_callback", TESTED)
canonicalize_value = unstable("jax._src.dtypes:canonicalize_value", TESTED)
dce_jaxpr = unstable("jax.interpreters.partial_eval:dce_jaxpr", TESTED)
eval_context = unstable("jax.core:eval_context", TESTED)
eval_jaxpr = unstable("jax.core:eval_jaxpr", TESTED)

#: Where XLA still has its older code generator, that one is quicker and its code as fast.
QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
#: Code runs about as fast at this level as at the default, and compiles in half the time.
LIGHTLY_OPTIMISED = {"xla_backend_optimization_level": 1}
#: Unoptimised code from that generator has given wrong gradients when it was compiled in parts.
UNOPTIMISED = {"xla_backend_optimization_level": 0} | (
    {"xla_cpu_parallel_codegen_split_count": 1} if QUICK else {}
)


def inputs_of(closed: Any) -> list[Any]:
    """List a jaxpr's constants and then its inputs. JAX's versions differ on which are which."""
    jaxpr = getattr(closed, "jaxpr", closed)
    return [*jaxpr.constvars, *jaxpr.invars]


def edited(jaxpr: Any, **parts: Any) -> Any:
    """Return a jaxpr with other inputs, equations or outputs."""
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return jaxpr.replace(**parts, debug_info=debug_info)


def carried_operands(scan: Any) -> slice:
    """Return which operands of a ``scan`` equation are its carry."""
    params = scan.params
    if "num_carry" in params:
        num_consts, num_carry = params["num_consts"], params["num_carry"]
    else:
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    return slice(num_consts, num_consts + num_carry)


def embeds_constants() -> bool:
    """Return whether JAX copies the arrays that a function closes over into its compiled code."""
    return not jax.config.values.get("jax_use_simplified_jaxpr_constants", True)
