import csv
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxsas
from examples import interrupt
from jaxsas.cli.main import main
from jaxsas.run.plan.job import Job

pytestmark = pytest.mark.xdist_group("command")
SMALL = ["--seeds", "3", "--evaluations", "2e2", "--pop-size", "10"]
USER_FILE = """
import jaxsas
def fn(x):
    return [x[0], 1 - x[0] + x[1]]
names = dict(name="mine", variable_names=["a", "b"])
problem = jaxsas.Problem(fn, [0, 0], [1, 1], traceable=False, **names)
broken = jaxsas.Problem(lambda x: int("seven"), [0], [1], traceable=False)
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSAS_CACHE", "off")
    (tmp_path / "mine.py").write_text(USER_FILE)


def run(*arguments):
    return main(["run", *arguments, "--algorithm", "moead-de"])


def test_run_prints_igd_and_writes_everything(tmp_path, capsys):
    assert run("zdt1", "dtlz2:n_obj=4", *SMALL, "--out", "out") == 0
    scores = jaxsas.igd(jaxsas.load("out/zdt1.npz").F, jaxsas.get_problem("zdt1").pareto_front())
    assert f"{scores.mean():.3e}   {scores.std(ddof=1):.3e}" in capsys.readouterr().out
    for name in ("dtlz2-n_obj4-front.png", "zdt1-convergence.png", "summary.csv"):
        assert (tmp_path / "out" / name).stat().st_size > 0
    rows = list(csv.DictReader((tmp_path / "out/zdt1-fronts.csv").read_text().splitlines()))
    assert np.float32(rows[0]["f2"]) == jaxsas.load("out/zdt1.npz").front(0)[1][0, 1]


def test_runs_with_nothing_feasible_are_counted(tmp_path, capsys):
    assert run("dascmop1:difficulty=16", *SMALL, "--out", "out") == 0
    (row,) = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
    assert (row["IGD mean"], row["infeasible runs"]) == ("inf", "3")
    assert "infeasible runs" in capsys.readouterr().out


@pytest.mark.slow
def test_a_small_budget_sizes_the_default_and_an_extension_keeps_that_size(tmp_path, capsys):
    for budget in ("190", "5100"):
        options = ["--seeds", "1", "--evaluations", budget, "--out", str(tmp_path)]
        assert main(["run", "zdt4", "--algorithm", "sas-plus:locality=0.1", *options]) == 0
        result = jaxsas.load(tmp_path / "checkpoint.npz")
        assert result.X.shape[1] < 50
        assert result.evaluations[0] > 0.97 * int(budget)


@pytest.mark.slow
def test_earlier_results_are_replaced_only_on_request(tmp_path, capsys):
    assert run("mine.py", *SMALL, "--out", "out") == 0
    before = (tmp_path / "out/mine.npz").read_bytes()
    for change in (["--seeds", "2"], ["--pop-size", "12"], ["--overwrite", "--evaluations", "5"]):
        assert run("mine.py", *SMALL, *change, "--out", "out") == 2
        assert (tmp_path / "out/mine.npz").read_bytes() == before
    assert "(seeds 3, now 2)" in capsys.readouterr().err
    assert run("mine.py", *SMALL, "--evaluations", "400", "--out", "out") == 0
    assert "Resuming" in capsys.readouterr().out
    assert all(390 < used <= 400 for used in jaxsas.load("out/mine.npz").evaluations)
    assert run("mine.py", *SMALL, "--seeds", "2", "--out", "out", "--overwrite") == 0
    assert len(jaxsas.load("out/mine.npz").seeds) == 2
    assert run("mine.py", *SMALL) == run("mine.py", *SMALL) == 0
    assert sorted(path.name for path in (tmp_path / "results").iterdir()) == ["run-1", "run-2"]


def test_tables_from_files_reach_the_run(tmp_path, capsys):
    (tmp_path / "start.csv").write_text("b;a\n0,5;0,25\n", "utf-16")
    (tmp_path / "weights.dat").write_text("1 0\n2 1\n1 2\n0 1\n")
    (tmp_path / "front.csv").write_text("f1,f2\n0,1\n1,0\n")
    files = ["--initial", "start.csv", "--weights", "weights.dat", "--reference", "front.csv"]
    assert run("mine.py:problem", "--seeds", "1", "--evaluations", "4", "--out", "out", *files) == 0
    result = jaxsas.load("out/mine.npz")
    assert (result.X.shape, result.X[0, 0].tolist()) == ((1, 4, 2), [0.25, 0.5])
    assert f"{jaxsas.igd(result.F[0], [[0, 1], [1, 0]]):.3e}" in capsys.readouterr().out


def test_our_own_table_is_a_start_when_a_name_holds_a_newline(tmp_path):
    (tmp_path / "lines.py").write_text(USER_FILE.replace('"b"', r'"b\n(mm)"'))
    assert run("lines.py", *SMALL, "--seeds", "1", "--out", "first") == 0
    front = jaxsas.load("first/mine.npz").front(0)[0]
    rest = str(max(10 - len(front), 1))  # enough for the first population, and no generation
    again = ["--seeds", "1", "--evaluations", rest, "--initial", "first/mine-fronts.csv"]
    assert run("lines.py", *SMALL, *again, "--out", "second") == 0
    np.testing.assert_array_equal(jaxsas.load("second/mine.npz").X[0, : len(front)], front)


def test_old_runs_are_not_paid_for_again_and_every_evaluation_is_written(tmp_path, capsys):
    failing = USER_FILE.replace("x[1]]", "x[1] + 0 / int(x[0] < 0.8)]")
    failing = failing.replace("    return", "    print('called', *x)\n    return")
    failing = failing.replace("**names", "catch=Exception, **names")
    (tmp_path / "failing.py").write_text(failing)
    options = ["failing.py", "--seeds", "1", "--pop-size", "10", "--keep-evaluations"]
    printed = []
    for out, more in (("old", []), ("new", ["--initial", "old/mine-evaluations.csv"])):
        assert run(*options, *more, "--evaluations", "40", "--out", out) == 0
        printed.append(capsys.readouterr())
    old, new = ([own for own in p.out.splitlines() if own.startswith("called")] for p in printed)
    rows = list(csv.DictReader((tmp_path / "old/mine-evaluations.csv").read_text().splitlines()))
    failed = [row for row in rows if row["exception"]]
    assert (len(rows), {row["f1"] for row in failed}) == (len(old), {"nan"})
    assert f"mine: {len(failed)} raised ZeroDivisionError" in printed[0].out
    assert (len(new) > 30, set(new) & set(old), printed[1].err) == (True, set(), "")


def test_the_default_is_sized_with_old_runs_as_in_python_and_a_default_cost_is_announced(
    tmp_path, monkeypatch, capsys
):
    def planned(problems, algorithm, *, initial, evaluations, **options):
        job = Job(problems[0], algorithm, 1, evaluations, "f4", initial=initial[0])
        raise ValueError(f"{job.algorithm.size} members, {job.evaluations(0)} to pay")

    monkeypatch.setattr("jaxsas.cli.commands.minimize", planned)
    points = np.random.default_rng(0).random((250, 2))
    np.savetxt("bare.csv", points)
    np.savetxt("old.csv", np.tile(points[:60], 2), header="a b f1 f2")
    problem = jaxsas.Problem(abs, [0, 0], [1, 1], traceable=False, variable_names=["a", "b"])
    size = Job(problem, None, 1, 150, "f4", initial="old.csv").algorithm.size
    assert main(["run", "mine.py", "--initial", "old.csv", "--evaluations", "150"]) == 2
    note, error = capsys.readouterr().err.splitlines()
    assert ("up to 4,500 times" in note, note.endswith("set --seeds.")) == (True, True)
    assert (size < 60, f"{size} members, 0 to pay" in error) == (True, True)
    assert main(["run", "mine.py", "--initial", "bare.csv", "--evaluations", "900"]) == 2
    assert "300 members" in capsys.readouterr().err
    assert main(["run", "mine.py"]) == main(["run", "zdt1"]) == 2
    assert capsys.readouterr().err.count("up to 9,000,000 times") == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run dtzl2", "did you mean 'dtlz2'?"),
        ("rnu uf1", "did you mean 'run'?"),
        ("run uf1 --seed 3", "did you mean --seeds?"),
        ("run uf1 --algorithm nsga", "did you mean 'nsga3'?"),
        ("run uf1 --algorithm moead:neighbours=3", "did you mean 'neighbors'?"),
        ("run uf1 --seeds 0", "--seeds must be at least 1"),
        ("run uf1 --seeds many", "invalid number value"),
        ("run uf1 --evaluations 3", "evaluations must be at least 4"),
        ("run uf1 --algorithm nsga2 --evaluations 10", "evaluations must be at least 300"),
        ("run uf1 --pop-size 1e9", "pop_size must be at most"),
        ("run mine.py:problme", "did you mean 'problem'?"),
        ("run mine:problem", "did you mean mine.py:problem?"),
        ("run mine.py:fn", "must be a jaxsas.Problem"),
        ("run missing.py", "missing.py: No such file"),
        (
            "run mine.py --initial start.csv",
            "start.csv, line 3: b must be within the bounds, got 7.0",
        ),
        ("run uf1 --out mine.py/out", "cannot write to the folder"),
    ],
)
def test_a_mistake_gets_one_line(command, message, tmp_path, capsys):
    (tmp_path / "start.csv").write_text("a,b\n0,0\n0,7\n")
    assert main(command.split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize("command", ["run", "compare --algorithms moead"])
@pytest.mark.parametrize("flag", ["--reference", "--weights"])
@pytest.mark.parametrize("header", ["", "f1,f2,f3\n"])
def test_a_table_of_the_wrong_width_is_refused_before_the_run(
    command, flag, header, tmp_path, capsys
):
    (tmp_path / "wide.csv").write_text(header + "0,0,1\n0,1,0\n")
    name, *more = command.split()
    assert main([name, "mine.py", *more, *SMALL[:4], flag, "wide.csv", "--out", "out"]) == 2
    assert "wide.csv, line 1: " in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("saved", [False, True])
def test_an_interruption_says_whether_the_work_is_saved(saved, monkeypatch, capsys):
    def interrupted(*arguments, **options):
        error = KeyboardInterrupt()
        error.checkpoint_saved = saved
        error.add_note("nothing is saved" * (not saved))
        raise error

    monkeypatch.setattr("jaxsas.cli.commands.minimize", interrupted)
    assert run("mine.py", *SMALL) == 130
    assert ("to resume" in capsys.readouterr().err) == saved


def test_an_error_in_the_users_code_keeps_its_traceback():
    with pytest.raises(ValueError, match="seven"):
        run("mine.py:broken", *SMALL)


def test_compare_list_and_version(tmp_path, capsys):
    assert (
        main(
            [
                "compare",
                "mine.py",
                "--algorithms",
                "moead-de",
                "MOEADDE:de_scale=0.9",
                *SMALL,
                "--holm",
                "--out",
                "out",
            ]
        )
        == 0
    )
    assert "Holm" in capsys.readouterr().out
    assert jaxsas.Comparison.from_csv("out/scores.csv").algorithms == [
        "MOEA/D-DE",
        "MOEA/D-DE:de_scale=0.9",
    ]
    assert main(["list"]) == 0
    assert {"wfg9", "msops2"} <= set(capsys.readouterr().out.split())
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxsas {jaxsas.__version__}\n"


def test_ctrl_c_gives_a_short_message_and_compiled_code_is_kept(
    tmp_path, monkeypatch, pytestconfig
):
    monkeypatch.setenv("JAXSAS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    command = [
        sys.executable,
        "-m",
        "jaxsas",
        "run",
        "zdt1",
        "--algorithm",
        "moead",
        "--evaluations",
        "1e9",
        "--out",
        "out",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (tmp_path / "out/checkpoint.npz").exists() and process.poll() is None:
            time.sleep(0.1)
        lines = interrupt(process).splitlines()
    assert (process.returncode, len(lines)) == (130, 1)
    assert "--out out to resume" in lines[0]
    assert set(jaxsas.load("out/checkpoint.npz").stop_reason) == {"unfinished"}
    assert any((tmp_path / "cache").iterdir())
