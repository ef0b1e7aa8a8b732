"""Slow, literal NumPy transcriptions of the published algorithms. They import nothing of ours."""

import numpy as np


def scalarize(f, w, decomposition, penalty=10.0):
    w = np.maximum(w, 1e-6)
    if decomposition == "tchebycheff":
        return np.max(np.abs(f) / w)
    if decomposition == "tchebycheff_multiply":
        return np.max(np.abs(f) * w)
    if decomposition == "weighted_sum":
        return np.sum(f * w)
    along = np.sum(f * w) / np.linalg.norm(w)
    return along + penalty * np.linalg.norm(f - along * w / np.linalg.norm(w))


def angles(A, B):
    """[row of A, row of B], by a formula that is accurate for small angles too."""
    A, B = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in (np.array(A), np.array(B)))
    return 2 * np.arcsin(np.linalg.norm(A[:, None] - B[None], axis=2) / 2)


def cell_order(W, j):
    return np.argsort(((W - W[j]) ** 2).sum(axis=1), kind="stable")


def dbs(f, pool, W, L, association, decomposition):
    """Algorithm 2: L sets of solutions."""
    fronts = [set() for _ in range(L)]
    angle = angles(f, W)
    cell = angle.argmin(axis=1)
    for j, w in enumerate(W):
        if association == "exact":
            closest = sorted(pool, key=lambda i: (angle[i, j], i))
        else:
            closest = [i for c in cell_order(W, j) for i in pool if cell[i] == c]
        ordered = sorted(closest[:L], key=lambda i: (scalarize(f[i], w, decomposition), i))
        for k, i in enumerate(ordered):
            fronts[k].add(i)
    return fronts


def angle_based(f, candidates, kept, size):
    """Algorithm 3."""
    candidates, kept, angle = sorted(candidates), list(kept), angles(f, f)
    while len(kept) < size:
        gaps = [angle[i, kept].min(initial=np.inf) for i in candidates]
        kept.append(candidates.pop(int(np.argmax(gaps))))
    return kept


def sas(F, W, ideal, L, association, decomposition):
    """Algorithm 1: the survivors, alpha, and how many rounds of DBS it took."""
    f, pool, fronts = F - ideal, list(range(len(F))), []
    while len(F) - len(pool) < len(W):
        fronts += dbs(f, pool, W, L, association, decomposition)
        pool = [i for i in pool if not any(i in front for front in fronts)]
    kept = set()
    for alpha, front in enumerate(fronts, 1):
        if len(kept | front) >= len(W):
            return sorted(angle_based(f, front - kept, kept, len(W))), alpha, len(fronts) // L
        kept |= front
    raise AssertionError("the fronts hold enough solutions")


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
