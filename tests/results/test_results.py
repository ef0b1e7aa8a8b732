import csv
import dataclasses
import sys
from unittest import mock

import numpy as np
import pytest

import jaxsas
from examples import assert_same

NAMES = ("=cost()", r"$\bad{gain$")


def made_up(F, violation=None, maximize=None, **changes):
    F = np.array(F, np.float32)
    seeds, members, n_obj = F.shape
    zeros = np.zeros(seeds, int)
    result = jaxsas.Result(
        X=np.arange(seeds * members, dtype=np.float32).reshape(seeds, members, 1),
        F=F,
        violation=np.zeros((seeds, members)) if violation is None else np.array(violation, float),
        seeds=np.arange(seeds) + 10,
        evaluations=zeros + 1200,
        gradient_evaluations=zeros,
        failed_evaluations=zeros,
        generations=zeros + 5,
        stop_reason=("budget",) * seeds,
        problem="made $up^$",
        algorithm="none",
        settings={"rate": 0.5},
        variable_names=("a,b",),
        objective_names=(*NAMES, "c", "d", "e")[:n_obj],
        maximize=np.array(maximize or [False] * n_obj),
    )
    return dataclasses.replace(result, **changes)


RESULT = made_up(
    [[[4, 0], [0, 4], [0, 4], [5, 5], [-1, -1]], [[1, 1], [3, 3], [np.nan] * 2, [0, 5], [3, 0.5]]],
    [[0, 0, 0, 0, 2], [0, 0, np.inf, 0, 0]],
)


def test_fronts_are_feasible_nondominated_and_distinct():
    X, F = RESULT.front(0)
    assert (X.tolist(), F.tolist()) == ([[1], [0]], [[0, 4], [4, 0]])
    assert RESULT.front()[1].tolist() == [[0, 4], [1, 1], [3, 0.5], [4, 0]]
    with pytest.raises(ValueError, match="index must be at most 1"):
        RESULT.front(10)


def test_the_compromise_follows_weights_and_signs():
    assert RESULT.compromise()[1].tolist() == [1, 1]
    assert RESULT.compromise([1, 100])[1].tolist() == [4, 0]
    assert made_up([[[0, 0], [1, 900], [4, 1000]]], maximize=[False, True]).compromise()[
        1
    ].tolist() == [1, 900]
    with pytest.raises(ValueError, match="weights must be 2 numbers"):
        RESULT.compromise([1, -1])


def test_the_summary_says_what_was_found():
    assert "2 seeds, 5 members, at most 1,200 evaluations used per seed" in repr(RESULT)
    assert "Merged front of 4 points" in repr(RESULT)
    assert "Nothing feasible" in repr(made_up([[[1, 1]]], [[3]]))


def test_save_and_load_round_trip(tmp_path):
    history = jaxsas.History(
        np.arange(2),
        np.ones((2, 2)),
        np.ones((2, 2, 5, 2)),
        np.zeros((2, 2, 5)),
        {"alpha": np.eye(2)},
    )
    dataclasses.replace(RESULT, history=history).save(tmp_path / "any name")
    loaded = jaxsas.load(tmp_path / "any name")
    assert_same(loaded, RESULT)
    assert (repr(loaded), loaded.settings, loaded.history.alpha.tolist()) == (
        repr(RESULT),
        {"rate": 0.5},
        [[1, 0], [0, 1]],
    )


def test_exports_keep_text_as_text(tmp_path):
    RESULT.to_csv(tmp_path / "front.csv", "merged")
    header, *rows = csv.reader((tmp_path / "front.csv").read_text().splitlines())
    assert header == ["seed", "a,b", "'=cost()", NAMES[1]]
    assert np.array(rows, float).tolist() == [
        [10, 1, 0, 4],
        [11, 5, 1, 1],
        [11, 9, 3, 0.5],
        [10, 0, 4, 0],
    ]
    frame = RESULT.to_pandas("all")
    assert (list(frame), len(frame), len(RESULT.to_pandas())) == (
        ["seed", "a,b", *NAMES, "violation"],
        10,
        5,
    )


@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_plots_show_the_front_and_the_reference(n_obj, tmp_path):
    F = np.random.default_rng(0).dirichlet(np.ones(n_obj), (2, 9))
    figure = made_up(F).plot(tmp_path / "front.png", reference=F[0])
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")
    assert [text.get_text() for text in figure.legends[0].texts] == [
        *["other seeds"] * (n_obj <= 3),
        "reference",
        "seed 10",
    ]
    if n_obj == 2:
        np.testing.assert_array_equal(
            figure.axes[0].collections[-1].get_offsets(), made_up(F).front(0)[1]
        )
    assert (
        "nothing feasible"
        in made_up(F, np.ones((2, 9))).plot(tmp_path / "none.svg").axes[0].get_title()
    )


def test_parallel_axes_of_unnamed_objectives_show_a_missing_corner():
    F = np.random.default_rng(0).dirichlet(np.ones(5), (1, 30)) * [1, 1, 1, 1, 0.1]
    result = dataclasses.replace(made_up(F), objective_names=("f1", "f2", "f3", "f4", "f5"))
    [lines] = result.plot().axes[0].collections
    highest = np.max([line[:, 1] for line in lines.get_segments()], axis=0)
    assert highest[-1] < 0.2 < highest[:-1].min()


def test_the_convergence_plot_shows_the_median_igd():
    F = np.array([[[[3, 0]], [[1, 0]]]] * 2, float)
    history = jaxsas.History(np.arange(2), np.array([[10, 20]] * 2), F, np.zeros((2, 2, 1)), {})
    figure = made_up(F[:, 1], history=history).plot_convergence(reference=[[0, 0]])
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[10, 3], [20, 1]]
    with pytest.raises(ValueError, match="needs a history"):
        RESULT.plot_convergence()


def test_a_notebook_shows_each_picture_once(monkeypatch, tmp_path):
    ipython, hooks = mock.Mock(), []
    events = ipython.get_ipython().events
    events.register = lambda event, hook: hooks.append(hook)
    events.unregister = lambda event, hook: hooks.remove(hook)
    RESULT.plot()  # matplotlib looks for IPython only at its first figure
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    RESULT.plot(tmp_path / "saved.png")
    earlier, last = RESULT.plot(), RESULT.plot()
    assert last._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")  # as the cell's value
    for hook in list(hooks):
        hook()
    ipython.display.display.assert_called_once_with(earlier)
    assert not hooks


@pytest.mark.parametrize("n_obj", [31, 32, 64])
def test_fronts_and_scores_take_any_number_of_objectives(n_obj):
    axes = np.eye(n_obj)[[-1, 0]]
    result = made_up([[*axes, axes[0] * 2]])
    assert result.front(0)[1].tolist() == axes.tolist()
    assert result.score(axes[:1] / 4, "igd_plus") == result.score(axes[:1] / 4) == 0.75
    if n_obj == 31:
        assert jaxsas.hypervolume(axes / 2, np.ones(n_obj)) == 0.75
    else:
        with pytest.warns(UserWarning, match="is an estimate"):
            assert jaxsas.hypervolume(axes / 2, np.ones(n_obj)) == pytest.approx(0.75, 0.01)


def test_infeasible_members_are_not_scored_and_the_least_violating_are_found():
    assert RESULT.score([[-1, -1]])[0] == pytest.approx(26**0.5)
    assert made_up([[[1, 1], [2, 2]]], [[3, 2]]).least_violating()[1].tolist() == [[2, 2]]
