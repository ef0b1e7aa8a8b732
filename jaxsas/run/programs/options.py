"""The options under which XLA compiles our programs. They change no setting of the process."""

import os

from jaxsas._backend import forms
from jaxsas.core import checks

Options = dict[str, str | int]

SWITCH_VARIABLE = "JAXSAS_GPU"
SWITCHES = ("graphs", "autotune")
# What a CUDA graph may hold. XLA's own list lacks only WHILE.
GRAPH_COMMANDS = "FUSION,CONDITIONAL,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,WHILE"


def cpu_options(pop_size: int, loop_bound: bool) -> Options:
    """What the CPU's kernels were tuned under. These options have a sum added term by term."""
    skipped = ["tree_reduction_rewriter"]  # splits a reduction, and so stores what it runs over
    if forms.fits_block(2 * pop_size**2):
        skipped.append("cpu-parallel-task-assigner")  # runs already occupy every core
    if not loop_bound:
        skipped.append("small-while-loop-hoisting")  # fused loops vectorise wide kernels badly
        # In JAX 0.10 this pass removes barriers before fusion. Fused loops there cannot hold one.
        skipped.append("cse_barrier_expander")
    return {
        "xla_disable_hlo_passes": ",".join(skipped),
        "xla_cpu_experimental_ynn_fusion_type": "",  # library reductions don't fuse their inputs
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # stays in the cache
        "xla_cpu_prefer_vector_width": 512,
    }


def gpu_options() -> Options:
    """The options for a GPU, with the switches that the environment lists.

    The autotuner picks kernels by timing them, so two compilations may round differently, and a
    resumed run would leave the path of an unbroken one. It is therefore off unless `autotune` is
    listed. With `graphs`, loops go inside CUDA graphs, where the card need not wait for the host.
    """
    listed = os.environ.get(SWITCH_VARIABLE, "").replace(",", " ").split()
    switches = {checks.choice(SWITCH_VARIABLE, name, SWITCHES) for name in listed}
    options: Options = {} if "autotune" in switches else {"xla_gpu_autotune_level": 0}
    if "graphs" in switches:
        options["xla_gpu_enable_command_buffer"] = GRAPH_COMMANDS
        # A chunk is one loop, which counts as one command, and XLA makes no graph of under five.
        options["xla_gpu_graph_min_graph_size"] = 1
    return options
