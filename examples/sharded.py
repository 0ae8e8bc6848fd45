"""A logistic regression with its rows sharded over devices, or over processes.

One process with two CPU devices:

    python -m examples.sharded --devices 2

Two processes, here both on this machine:

    python -m examples.sharded --coordinator 127.0.0.1:9911 --processes 2 --rank 0 &
    python -m examples.sharded --coordinator 127.0.0.1:9911 --processes 2 --rank 1
"""

import argparse
import json

import jax
import numpy as np
import numpyro
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpyro.infer import MCMC

from examples.benchmarks.models import logistic
from examples.benchmarks.posteriors import simulate_logistic
from numpyro_ila import ILA


def fit(key: Array, X: Array, y: Array) -> tuple[Array, Array]:
    mcmc = MCMC(ILA(logistic), num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(key, X, y)
    return mcmc.get_samples()["beta"], mcmc.get_extra_fields()["diverging"]


def main() -> None:
    options = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--devices", type=int, default=1, help="CPU devices in each process")
    options.add_argument("--coordinator", help="host:port on which rank 0 listens")
    options.add_argument("--processes", type=int, default=1)
    options.add_argument("--rank", type=int, default=0)
    args = options.parse_args()
    numpyro.enable_x64()
    jax.config.update("jax_num_cpu_devices", args.devices)
    if args.coordinator:
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=args.coordinator,
        )

    mesh = Mesh(np.array(jax.devices()), ("rows",))
    by_rows, everywhere = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["rows"], []))
    # With real data, each process would read only the rows that the callback asks for.
    X, y = (
        jax.make_array_from_callback(table.shape, by_rows, table.__getitem__)
        for table in simulate_logistic(4000, 5)
    )
    # The data must be arguments of jax.jit: a process cannot close over rows it does not hold.
    draws, failed = jax.device_get(jax.jit(fit, out_shardings=everywhere)(jax.random.key(0), X, y))
    result = {"devices": jax.device_count(), "failed steps": int(failed.sum())}
    print(json.dumps({**result, "mean": draws.mean(0).tolist(), "sd": draws.std(0).tolist()}))


if __name__ == "__main__":
    main()
