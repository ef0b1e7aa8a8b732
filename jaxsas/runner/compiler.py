"""Compiling for CPU, with the XLA options that the kernels were tuned under.

The options apply to our programs only, and affect speed, not meaning. One that the installed XLA
does not know is left out.
"""

import functools
from typing import Any

import jax

Options = tuple[tuple[str, Any], ...]


def cpu_options(*, loop_bound: bool, large: bool) -> Options:
    skipped = ["tree_reduction_rewriter"]  # splits a reduction, and so stores what it runs over
    if not large:
        skipped.append("cpu-parallel-task-assigner")  # runs already occupy every core
    if not loop_bound:
        skipped.append("small-while-loop-hoisting")  # fused loops vectorise wide kernels badly
        # In JAX 0.10 this pass removes barriers before fusion. Fused loops there cannot hold one.
        skipped.append("cse_barrier_expander")
    wanted = {
        "xla_disable_hlo_passes": ",".join(skipped),
        "xla_cpu_experimental_ynn_fusion_type": "",  # library reductions don't fuse their inputs
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # stays in the cache
        "xla_cpu_prefer_vector_width": 512,
    }
    return tuple((name, value) for name, value in wanted.items() if _known(name, value))


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
