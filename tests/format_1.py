"""The calls behind the checkpoints in data/format-1, which must never be written again.

Run with the package of commit e0a1464 on the path, this file wrote them.
"""

from pathlib import Path

import jax.numpy as jnp
import optax

import jaxsas

FOLDER = Path(__file__).parent / "data" / "format-1"
NAMES = [
    "SASPlus",
    "MOEADSAS",
    "MOEAD",
    "MOEADDE",
    "MOEADSTM",
    "MOEADAWA",
    "NSGA2",
    "NSGA3",
    "MSOPS2",
]
CALLS = {
    **{name: {"algorithm": getattr(jaxsas, name)(20)} for name in NAMES},
    "unnamed": {},
    "refined": {
        "algorithm": jaxsas.NSGA2(20),
        "refinement": jaxsas.Refinement(optax.adam(0.01), 2),
    },
}
PROBLEM = jaxsas.Problem(
    lambda x: jnp.array([x[0], 1 - x[0] + x[1]]), [0, 0], [1, 1], constraints=lambda x: 0.1 - x[0]
)


def call(name, evaluations, checkpoint, **options):
    options |= CALLS[name]
    return jaxsas.minimize(
        PROBLEM, seeds=[3, 7], evaluations=evaluations, checkpoint=checkpoint, **options
    )


if __name__ == "__main__":
    for name in CALLS:
        call(name, 500, FOLDER / f"{name}.npz")
