"""The instruments behind the GPU's tables, and the limits that those tables must keep."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxsas
from experiments.gpu import generation as gpu_generation
from experiments.gpu.hlo import Program

HLO = """
%squares (p: f32[1000], q: f32[1000]) -> f32[10] {
  %p = f32[1000]{0} parameter(0)
  %q = f32[1000]{0} parameter(1)
  %few = f32[10]{0} slice(%q), slice={[0:10]}
  %wide = f32[10,1000]{1,0} broadcast(%p), dimensions={1}
  %square = f32[10,1000]{1,0} multiply(%wide, %wide)
  ROOT %sum = f32[10]{0} reduce(%square, %few), dimensions={1}, to_apply=%nothing
}

%nothing (n: f32[]) -> f32[] {
  ROOT %n = f32[] parameter(0)
}

%turn (x: f32[1000]) -> f32[10] {
  %x = f32[1000]{0} parameter(0)
  ROOT %kernel = f32[10]{0} fusion(%x, %x), kind=kInput, calls=%squares
}

%block (y: s32[4,16]) -> s32[4,16] {
  %y = s32[4,16]{1,0} parameter(0)
  %open = (f32[10]{0}) while(%y), condition=%nothing, body=%turn, metadata={op_name="loop_7_0"}
  ROOT %sorted = s32[4,16]{1,0} sort(%y), dimensions={1}, to_apply=%nothing
}

ENTRY %main (z: s32[4,16]) -> s32[4,16] {
  %z = s32[4,16]{1,0} parameter(0)
  ROOT %all = (s32[4,16]{1,0}) while(%z), condition=%nothing, body=%block, \
backend_config={"known_trip_count":{"n":"3"}}
}
"""


def test_a_program_counted_by_hand():
    program = Program(HLO)
    assert program.counts() == (6, 3)
    work = program.work(lambda label, branch: {"loop_7_0": 2.5}[label])
    assert [own[:3] for own in work] == [(7.5, 4000 + 40 + 40, 20_000), (3, 2 * 256, 32 * 10)]
    as_chunk = HLO.replace("body=%block,", 'body=%block, metadata={op_name="loop_1_0"},')
    assert Program(as_chunk, "loop_1_0", steps=5).counts() == (10, 5)


def test_loop_tests_counted_by_hand():
    def function(n):
        n = lax.while_loop(lambda n: n < 5, lambda n: n + 1, n)  # 3 turns, 4 tests
        n = lax.fori_loop(0, 2, lambda _, n: lax.cond(n > 5, lambda: n, lambda: n + 1), n)  # 2
        return lax.fori_loop(0, n, lambda _, total: total + 1, 0)  # 6 turns, 7 tests

    loops = gpu_generation.Loops()
    with loops.watching(count=True):
        assert jax.jit(function)(jnp.int32(2)) == 6
    jax.effects_barrier()
    assert loops.tests == 4 + 2 + 7
    first, branching, _ = loops.labels
    assert (loops.turns(first, None), loops.turns(branching, 1)) == (3, 0.5)


def test_a_conditional_under_vmap_is_no_wait():
    loops = gpu_generation.Loops()
    with loops.watching(count=True):
        jax.jit(jax.vmap(lambda n: lax.cond(n > 0, lambda: n, lambda: -n)))(jnp.arange(3))
    jax.effects_barrier()
    assert (loops.reached.total(), loops.tests) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("MOEADSAS", 12), ("SASPlus", 20)])
def test_a_generation_seldom_waits_for_the_host(name, most):
    case = getattr(jaxsas, name)(100), jaxsas.get_problem("dtlz2")
    assert 2 <= gpu_generation.count_loops(*case, 100).tests / 100 <= most
