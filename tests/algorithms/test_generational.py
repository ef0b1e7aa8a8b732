"""The generational forms of the MOEA/D family, and the warning that names them as a remedy."""

import shutil
import types

import jax
import numpy as np
import plain
import pytest
import releases

import jaxsas
from examples import BUDGET, EVERY_ALGORITHM, SIZE, line, solve, variant
from jaxsas.operators.adjustment import adjust_weights
from jaxsas.operators.subproblems import subproblems_of
from jaxsas.run.plan.hardware import Hardware

BOX = jaxsas.Problem(None, [0], [1])
N, T = 21, 6
W = np.random.default_rng(0).dirichlet(np.ones(3), N)
FAMILY = (jaxsas.MOEAD, jaxsas.MOEADDE, jaxsas.MOEADAWA)


def replacements(algorithm):
    """For some pools with copies and violations: `beats[child][subproblem]`, the children's
    merits in the same layout, and the child that each subproblem took, or -1."""
    setup = algorithm.setup(BOX, n_obj=3)

    @jax.jit
    def step(F, violation, key):
        pool = jaxsas.Population(np.arange(-N, N, dtype=np.float32)[:, None], F, violation)
        parents, children = (jax.tree.map(lambda a, s=s: a[s], pool) for s in np.s_[:N, N:])
        return algorithm.tell(setup, algorithm.init(setup, parents), children, key).population

    for seed in range(20):
        rng = np.random.default_rng(seed)
        F = rng.random((15, 3), np.float32)[rng.integers(15, size=2 * N)]
        violation = rng.choice(np.float32([0, 0, 0, 0, 1, 2, np.inf]), 2 * N)
        f = F - F[violation == 0].min(axis=0)
        merits = [
            [(v, plain.scalarize(row, w, algorithm.decomposition)) for w in W]
            for row, v in zip(f, violation, strict=True)
        ]
        beats = [[own[j] <= merits[j][j] for j in range(N)] for own in merits[N:]]
        members = step(F, violation, np.uint32([seed, 1]))
        source = np.asarray(members.X[:, 0]).astype(int)
        np.testing.assert_array_equal(members.F, F[source + N])
        np.testing.assert_array_equal(members.violation, violation[source + N])
        assert all(own >= 0 or own == j - N for j, own in enumerate(source))
        yield beats, merits[N:], np.maximum(source, -1)


def test_each_subproblem_takes_the_best_child_of_its_neighbours():
    algorithm = jaxsas.MOEAD(weights=W, neighbors=T, generational=True)
    for beats, merits, taken in replacements(algorithm):
        for j in range(N):
            offered = [i for i in range(N) if j in plain.cell_order(W, i)[:T] and beats[i][j]]
            assert taken[j] == min(offered, key=lambda i: merits[i][j], default=-1)


def test_a_child_takes_few_places_and_only_those_it_beats_even_far_away():
    algorithm = jaxsas.MOEADDE(weights=W, neighbors=T, locality=0.5, generational=True)
    most, far = [], []
    for beats, _, taken in replacements(algorithm):
        pairs = [(i, j) for j, i in enumerate(taken) if i >= 0]
        assert all(beats[i][j] for i, j in pairs)
        most.append(np.bincount(taken[taken >= 0]).max())
        far += [j not in plain.cell_order(W, i)[:T] for i, j in pairs]
    assert max(most) == algorithm.replacements
    assert 0.2 < np.mean(far) < 0.5


def test_weights_move_from_the_closest_pairs_to_the_widest_gaps():
    f = np.float32([[a, 1 - a] for a in (0.01, 0.1, 0.12, 0.2, 0.21, 0.99, 0.3, 0.6, 0.65, 0.8)])
    members, weights, moved, _ = jax.jit(adjust_weights, static_argnums=(4, 6))(
        f, np.zeros(10), subproblems_of(f[:6], "tchebycheff", 2), 2, "tchebycheff", 0.0, True
    )
    assert np.flatnonzero(moved).tolist() == [2, 3]  # each has the nearer second neighbour
    assert members.tolist() == [0, 1, 7, 9, 4, 5]
    np.testing.assert_allclose(weights, f[np.asarray(members)], rtol=1e-5)


@pytest.mark.slow
def test_awa_evens_out_a_stretched_front_with_the_accelerators_kernels():
    def score(adjust_after):
        algorithm = jaxsas.MOEADAWA(
            SIZE, generational=True, adjust_after=adjust_after, adjust_period=5
        )
        problem = variant(least_a=0.5, fails_above=0.9, stretch=20)
        result = solve(problem, algorithm, kernels="accelerator")
        assert result.evaluations.tolist() == [BUDGET] * 2
        assert result.algorithm == "MOEA/D-AWA(generational)"
        return result.score(line(0.5, 0.9) * [1, 20])

    assert score(400).max() < score(2 * BUDGET).min() / 2


@pytest.mark.parametrize("kind", FAMILY)
def test_a_generation_is_one_step_and_its_tables_are_linear_in_size(kind):
    algorithm = kind(5000, generational=True)
    assert (algorithm.steps, algorithm.batch_size) == (1, 5000)
    setup = jax.eval_shape(lambda: algorithm.setup(BOX, n_obj=2, kernels="accelerator"))
    assert len(setup.subproblems.order) <= 30


def test_a_released_checkpoint_is_of_the_steady_state_form(tmp_path):
    path = shutil.copy(releases.FOLDER / "MOEAD.npz", tmp_path)
    algorithm = jaxsas.MOEAD(20, generational=True)
    with pytest.raises(jaxsas.CheckpointMismatchError, match=r"generational \(False, now True\)"):
        jaxsas.minimize(releases.CONSTRAINED, algorithm, seeds=[3, 7], checkpoint=path)


def test_the_slow_algorithms_warn_by_the_device_and_not_by_the_kernels():
    def on(platform):
        device = types.SimpleNamespace(platform=platform, process_index=0)
        return Hardware((device,), "accelerator", 0)

    everyone = [kind() for kind in EVERY_ALGORITHM]
    on("cpu").warn_of_slow(everyone)
    on("gpu").warn_of_slow(kind(generational=True) for kind in FAMILY)
    with pytest.warns(UserWarning, match="slow on an accelerator; use .*=cpu") as seen:
        on("gpu").warn_of_slow(2 * everyone)
    assert [str(warning.message).split()[0] for warning in seen] == [
        *("MOEA/D", "MOEA/D-DE", "MOEA/D-STM", "MOEA/D-AWA"),
        *("MSOPS-II", "SMS-EMOA", "IBEA", "MO-CMA-ES"),
    ]


@pytest.mark.parametrize(
    "start",
    [
        jaxsas.minimize,
        jaxsas.AskTell,
        lambda *both: jaxsas.evolve(*both, np.uint32([0, 0]), evaluations=1000),
    ],
)
def test_every_way_to_start_a_run_warns(start, monkeypatch):
    monkeypatch.setattr(Hardware, "accelerated", True)
    with pytest.raises(UserWarning, match="MOEA/D-DE makes .* use generational=True"):
        start(variant(), jaxsas.MOEADDE())  # warnings are errors here, so nothing compiles
