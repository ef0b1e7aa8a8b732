"""Slow, literal NumPy transcriptions of the published algorithms. They use no fast code of ours.

Those of SAS are in the package, since `jaxsas check` needs them.
"""

import numpy as np

from jaxsas.cli.check.plain import angle_based, angles, cell_order, dbs, sas, scalarize

__all__ = ["angle_based", "angles", "cell_order", "dbs", "sas", "scalarize"]


def dominates(p, q):
    return (p <= q).all() and (p < q).any()


def sparsity(point, others):
    return np.prod(np.sort(np.linalg.norm(others - point, axis=1))[: len(point)])


def drop_crowded(f, count):
    kept = list(range(len(f)))
    for _ in range(count):
        kept.pop(int(np.argmin([sparsity(f[i], f[[k for k in kept if k != i]]) for i in kept])))
    return kept


def awa_adjustment(population, archive, W, moves):
    """The new subproblems as a list of (objective vector, weight)."""
    everyone = np.concatenate([population, archive])
    best = np.array(
        [min(everyone, key=lambda f: scalarize(f, w, "tchebycheff_multiply")) for w in W]
    )
    archive = [a for a in archive if not any(dominates(b, a) for b in best)]
    moves = min(moves, len(archive))
    subproblems = [(best[i], W[i]) for i in drop_crowded(best, moves)]
    for _ in range(moves):
        current = np.array([f for f, _ in subproblems])
        f = archive.pop(int(np.argmax([sparsity(a, current) for a in archive])))
        subproblems.append((f, (1 / f) / (1 / f).sum()))
    return subproblems


def msops_targets(vectors, size):
    kept, angle = list(range(len(vectors))), angles(vectors, vectors)
    while len(kept) > size:
        kept.remove(min(kept, key=lambda i: sorted(angle[i, k] for k in kept if k != i)))
    return kept


def msops_fitness(F, targets):
    low, high = F.min(axis=0), F.max(axis=0)
    P, V = (np.maximum((Y - low) / (high - low), 1e-6) for Y in (F, targets))
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    length = np.linalg.norm(P, axis=1)
    columns = [np.log((P / v).max(axis=1)) for v in V]
    columns += [np.log(length) - 100 * np.log(P @ v / length) for v in V]
    return np.array([min(c[i] - np.delete(c, i).min() for c in columns) for i in range(len(F))])
