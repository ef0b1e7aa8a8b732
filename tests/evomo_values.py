"""EvoMO's values of LIR-CMOP, MaF and LSMOP, stored because EvoMO needs PyTorch.

`python tests/evomo_values.py` writes the file again. It was last run with EvoMO 0.3.1.
"""

import json
from pathlib import Path

import numpy as np

STORE = Path(__file__).parent / "data/evomo_values.json"
CASES = [
    *((f"lircmop{i}", 2 if i <= 12 else 3) for i in range(1, 15)),
    *((f"maf{i}", 5) for i in range(1, 16)),
    *((f"lsmop{i}", 3) for i in range(1, 10)),
]


def points(n_var):
    """Three scattered points of the unit cube."""
    return np.sqrt(np.arange(2, 2 + 3 * n_var) * 1234.5).reshape(3, n_var) % 1


def bounds(name, n_obj, n_var):
    """As PlatEMO has them. EvoMO leaves those of MaF and LSMOP to its caller."""
    distance = np.arange(n_var) >= n_obj - 1
    if name in ("maf8", "maf9"):
        return np.full(2, -1e4), np.full(2, 1e4)
    if name in ("maf10", "maf11", "maf12"):
        return np.zeros(n_var), 2.0 * np.arange(1, n_var + 1)
    if name == "maf13":
        return np.array([0, 0, -2, -2, -2]), np.array([1, 1, 2, 2, 2])
    wide = name.startswith("lsmop") or name in ("maf14", "maf15")
    return np.zeros(n_var), np.where(distance & wide, 10.0, 1.0)


def lircmop_optimum(x1, first=1):
    """The best values of all 30 variables of LIR-CMOP5-12, if they are counted from `first`."""
    angle = np.pi / 2 * x1[:, None] * (np.arange(30) + first) / 30
    return np.column_stack([x1, np.where(np.arange(30) % 2, np.cos(angle), np.sin(angle))[:, 1:]])


def evomo_values(name, n_obj):
    import torch
    from evomo.problems import constrained, numerical

    torch.set_default_dtype(torch.float64)
    if name.startswith("lircmop"):
        problem, X = getattr(constrained, name.upper())(), points(30)
        if 5 <= int(name[7:]) <= 12:  # EvoMO counts from 0: give it the same offsets
            X += lircmop_optimum(X[:, 0], first=0) - lircmop_optimum(X[:, 0])
        return problem.fn(torch.tensor(X)).tolist()
    problem = getattr(numerical, name.upper())(m=n_obj, ref_num=10)
    lower, upper = bounds(name, n_obj, problem.d)
    return problem.evaluate(torch.tensor(lower + points(problem.d) * (upper - lower))).tolist()


if __name__ == "__main__":
    rows = [f'"{name}": {json.dumps(evomo_values(name, n_obj))}' for name, n_obj in CASES]
    STORE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
