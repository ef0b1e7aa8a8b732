"""How fast: our algorithms at every shape, beside EvoMO, a dense pass and the host's CPU."""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from experiments.gpu.calls import Shape
from experiments.gpu.trial import timing
from experiments.gpu.trial.tasks import Scale, Stage, Task, compiling, take_turn
from experiments.measuring import Row
from jaxsas._backend.arrays import total
from jaxsas.run.plan.resources import cores

ALGORITHMS = ("SASPlus", "MOEADSAS", "NSGA3", "RVEA")
PEER_ALGORITHMS = ("NSGA3", "RVEA")
STUDY, MANY, FEW = Shape(300, 3, 30), Shape(32_768, 10), Shape(32_768, 3)
# The shape for which cuda-moea publishes its times.
WIDE = {size: Shape(size, 3, 1, "dtlz1", 500) for size in (256, 8192, 32_768)}
SHAPES = (
    *(STUDY, MANY, WIDE[32_768], FEW, Shape(300, 3, 1000)),
    *(Shape(8192, 10), Shape(8192, 3), WIDE[8192], WIDE[256]),
    *(Shape(262_144, 3), Shape(262_144, 10)),
)
HOST_SHAPES = (STUDY, MANY)


def stages(scale: Scale) -> list[Stage]:
    on_card: dict[str, Task] = {}  # by name, since EvoMO makes one run however many we batch
    for shape in SHAPES:
        tasks = [ours(name, shape, scale) for name in ALGORITHMS]
        lone = shape._replace(runs=1)
        for name in PEER_ALGORITHMS:
            rows = functools.partial(time_evomo, name, scale.of(lone))
            tasks.append(Task(f"EvoMO {name} {lone}", rows))
        if shape.n_obj == 10:
            rows = functools.partial(time_dense_pass, scale.of(shape))
            tasks.append(Task(f"dense pass {shape}", rows))
        on_card |= {task.name: task for task in tasks}
    on_host = [
        Task(
            f"host {name} {shape}",
            functools.partial(timing.time_generations, name, scale.of(shape), kernels="cpu"),
            {"JAX_PLATFORMS": "cpu"},
        )
        for shape, name in itertools.product(HOST_SHAPES, ALGORITHMS)
    ]
    workers = max(2, cores() * 3 // 4)  # the task that is being timed needs cores too
    return [Stage(list(on_card.values()), workers, 0.8), Stage(on_host, workers)]


def ours(algorithm: str, shape: Shape, scale: Scale) -> Task:
    own = scale.of(shape)
    rows = functools.partial(timing.time_generations, algorithm, own)
    return Task(f"{algorithm} {shape}", rows, compiles=compiling(lambda: own.call(algorithm)))


def time_evomo(algorithm: str, shape: Shape) -> Iterator[Row]:
    """One run, compiled by PyTorch. EvoMO may round N to a lattice's size, so the row gives it."""
    import torch
    from evomo import algorithms
    from evomo.problems import numerical
    from evomo.workflows import UnifiedWorkflow

    on_card, started = torch.cuda.is_available(), time.perf_counter()
    torch.set_default_device("cuda" if on_card else "cpu")
    torch.manual_seed(0)
    n_var = shape.n_var or shape.n_obj + 9
    kind, problem = getattr(algorithms, algorithm), getattr(numerical, shape.problem.upper())
    search = kind(shape.size, shape.n_obj, torch.zeros(n_var), torch.ones(n_var))
    workflow = UnifiedWorkflow(search, problem(n_var, shape.n_obj))
    step, period, done = torch.compile(workflow.step), timing.period_for(shape.size), 0

    def advance(generation: int) -> None:
        nonlocal done
        for _ in range(done, generation):
            step()
        done = generation
        if on_card:
            torch.cuda.synchronize()

    def objectives() -> Any:
        F = workflow.algorithm.fit.cpu().numpy()
        return F[np.isfinite(F).all(axis=1)]  # an empty cell holds NaN

    with torch.no_grad():
        workflow.init_step()
        first = objectives()
        advance(2)  # PyTorch compiles by running, and may do so again for the second step
        device = torch.cuda.get_device_name() if on_card else "cpu"
        row = {"device": device, "compile s": time.perf_counter() - started, "N": len(first)}
        torch.cuda.empty_cache()
        take_turn()
        advance(period)
        row |= timing.paced(advance, period)
    if on_card:
        row["peak MB"] = torch.cuda.max_memory_allocated() / 1e6
    yield row | timing.progress(first, objectives())


def time_dense_pass(shape: Shape) -> Iterator[Row]:
    """The least squared distance from each of 2N points to N others, as one fused kernel."""

    def dense_pass(rows: Any, columns: Any) -> Any:
        pairs = zip(rows, columns, strict=True)
        return total((a[:, None] - b[None]) ** 2 for a, b in pairs).min(axis=1)

    rng = np.random.default_rng(0)
    points = [rng.random((shape.n_obj, n), np.float32) for n in (2 * shape.size, shape.size)]
    points, period = jax.device_put(points), timing.period_for(shape.size)
    compiled = jax.jit(dense_pass).lower(*points).compile()
    take_turn()
    jax.block_until_ready(compiled(*points))
    row = timing.paced(
        lambda _: jax.block_until_ready([compiled(*points) for _ in range(period)]), period
    )
    yield {"device": jax.local_devices()[0].device_kind} | row
