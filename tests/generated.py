"""Generated problems with known fronts. They differ in data alone, so they share compiled code."""

import jax.numpy as jnp
import numpy as np

import jaxsas

N_VAR = 6
KINDS = ("plain", "decades", "offset", "penalties", "duplicated", "constant")


def shape(position, data, xp):
    """Points of the front before scaling. Each objective runs from 0 to 1."""
    u, v = position
    weights = xp.stack([u * (1 - v), 1 - u, u * v])[: len(data["scale"])]
    powers = weights ** data["power"]
    growing = xp.expm1(data["growth"] * weights) / xp.expm1(data["growth"])
    f = xp.where(data["geometric"] > 0, growing, powers)
    return xp.stack([xp.where(source < 0, 0, f[source]) for source in data["source"]])


def objectives(x, data):
    g = jnp.sum((x[2:] - data["centre"]) ** 2)
    f = shape((x[0], x[1] * data["surface"]), data, jnp)
    f = (f * (1 + g) + data["floor"] * g) * data["scale"] + data["offset"]
    scattered = (1e4 * x.sum()) % 1 < data["penalised"]
    return jnp.where(scattered & (data["penalty"] > 0), data["penalty"], f)


def generate(seed, kind, n_obj):
    """A problem, and a dense sample of its front with each objective scaled to [0, 1]."""
    rng = np.random.default_rng([seed, KINDS.index(kind), n_obj])
    surface = n_obj == 3 and kind not in ("duplicated", "constant")
    source = [0, 1, {"duplicated": 0, "constant": -1}.get(kind, 2)][:n_obj]
    scale = 10 ** rng.uniform(-6, 6, n_obj)
    decades = kind == "decades"
    data = {
        "scale": scale,
        "offset": scale * rng.uniform(-30, 30, n_obj) * (kind in ("offset", "constant")),
        "power": rng.choice([0.5, 0.7, 1, 2, 3]),
        "geometric": float(decades),
        "growth": np.log(10)
        * rng.uniform(2, 9, n_obj if n_obj == 2 else 1).repeat(1 + 2 * (n_obj - 2)),
        "floor": 0.0 if decades else rng.choice([0, 1.0]),
        "centre": rng.uniform(0.2, 0.8, N_VAR - 2),
        "surface": float(surface),
        "source": np.array(source, np.int32),
        "penalised": rng.choice([0.1, 0.3, 0.6]) * (kind == "penalties"),
        "penalty": rng.choice([1e12, 1e30, 3e38]) * (np.arange(n_obj) >= rng.integers(n_obj)),
    }
    problem = jaxsas.Problem(objectives, np.zeros(N_VAR), np.ones(N_VAR), data=data, name=kind)
    grid = np.meshgrid(
        np.linspace(0, 1, 201 if surface else 4001), np.linspace(0, 1, 201 if surface else 1)
    )
    columns = {**data, "growth": data["growth"][:, None]}
    return problem, shape([axis.ravel() for axis in grid], columns, np).T


def normalised(problem, F):
    return (F.astype(float) - problem.data["offset"]) / problem.data["scale"]


ROUGH_KINDS = ("legs", "steps", "gaps", "decades")


def rough_objectives(x, data):
    """A simplex whose objectives are bent, cut into steps, and given steep legs and jumps."""
    u, v = x[0], x[1] * (len(data["scale"]) == 3)
    w = jnp.stack([u * (1 - v), 1 - u, u * v])[: len(data["scale"])]
    f = jnp.expm1(data["growth"] * w) / jnp.expm1(data["growth"])
    f = jnp.where(data["steps"] > 0, jnp.ceil(f * data["steps"]) / data["steps"], f)
    past = jnp.roll(jnp.maximum(data["knee"] - w, 0), 1)  # the next objective pays for each end
    f += data["leg"] * past + data["jump"] * (past > 0)
    g = jnp.sum((x[2:] - data["centre"]) ** 2)
    return (f * (1 + g) + data["floor"] * g) * data["scale"] + data["offset"]


def forbidden_bands(x, data):
    return jnp.sin(data["bands"] * (x[0] + 0.3 * x[2])) - 0.3


def rough(seed, kind, n_obj, *, constrained):
    """A problem whose front has ends that look like outliers."""
    rng = np.random.default_rng([seed, ROUGH_KINDS.index(kind), n_obj])
    scale, some = 10 ** rng.uniform(-3, 3, n_obj), rng.permutation(n_obj) <= rng.integers(n_obj)
    data = {
        "scale": scale,
        "offset": scale * rng.choice([0, -1, 10], n_obj),
        "growth": rng.uniform(5, 25, n_obj) if kind == "decades" else rng.uniform(-2, 2, n_obj),
        "steps": rng.integers(2, 200, n_obj) * some * float(kind == "steps"),
        "leg": 10 ** rng.uniform(2, 9, n_obj) * some * (kind in ("legs", "steps")),
        "jump": 10 ** rng.uniform(0, 7, n_obj) * some * (kind == "gaps"),
        "knee": 10 ** rng.uniform(-2, -1, n_obj),
        "floor": rng.choice([0, 1.0]),
        "centre": rng.uniform(0.2, 0.8, N_VAR - 2),
        "bands": rng.uniform(5, 40),
    }
    limits = forbidden_bands if constrained else None
    box = np.zeros(N_VAR), np.ones(N_VAR)
    return jaxsas.Problem(rough_objectives, *box, constraints=limits, data=data, name=kind)
