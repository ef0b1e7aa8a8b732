"""Inputs for tests of selection, and a way to run them in each of the backend's forms."""

import contextlib
from unittest import mock

import numpy as np

from jaxsas._backend import forms
from jaxsas._backend.forms import Form
from jaxsas.operators import selection

KINDS = ("scattered", "near_front", "clumped", "duplicates")


def sample(seed, kind, size=24, n_obj=3):
    """Values that float32 holds exactly, so that both sides see the same input."""
    rng = np.random.default_rng(seed)
    F = rng.uniform(0.05, 1, (2 * size, n_obj))
    if kind == "near_front":
        F *= rng.uniform(1, 1.05, (len(F), 1)) / np.linalg.norm(F, axis=1, keepdims=True)
    if kind == "clumped":
        F = F[rng.integers(0, 2, len(F))] + 0.03 * F
    if kind == "duplicates":
        F = F[rng.integers(0, size // 2, len(F))]
    arrays = (F, rng.dirichlet(np.ones(n_obj), size), np.full(n_obj, -0.015625))
    return tuple(a.astype(np.float32).astype(float) for a in arrays)


@contextlib.contextmanager
def in_form(form, pairs):
    """Move the switch's limits so that comparing this many pairs takes the given form."""
    limits = {
        "TINY_PAIRS": pairs if form is Form.PLAIN else 0,
        "BLOCK_ENTRIES": pairs // 2 if form is Form.LARGE else forms.BLOCK_ENTRIES,
    }
    kernels = "accelerator" if form is Form.ACCELERATOR else "cpu"
    with mock.patch.multiple(forms, **limits), forms.using(kernels):
        assert forms.form_for(pairs) is form
        _forget_compiled_selections()
        try:
            yield
        finally:
            _forget_compiled_selections()


def _forget_compiled_selections():
    for function in (selection._select, selection._sort, selection._fill):
        function.clear_cache()
