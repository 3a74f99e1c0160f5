"""Solves with H + JᵀWJ + D in each of its forms, against the dense matrix."""

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose

from trgpu._backends.devices import make_backend
from trgpu._preconditioners import penalised
from trgpu._preconditioners.penalised import Analysis
from trgpu._problems.curvature import MatrixCurvature, ProductCurvature, Tally
from trgpu._problems.jacobians import Linearisation, jacobian_from

N = 300
CHAIN = sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(N, N), format="csr")
STEPS = sparse.diags([-1.0, 1.0], [0, 1], shape=(N - 1, N), format="csr")[::3]
WITH_SUMS = sparse.vstack([STEPS, np.ones(N), np.cos(np.arange(N))], "csr")


def matrix_of(H, J, analysis=None, by_products=False):
    backend = make_backend("cpu", N, "float64")
    setting = Linearisation(backend, "jac", np.zeros(J.shape[0]), 1.0, None, lambda: None)
    rows = jacobian_from(J, setting, ((J.shape[0],), (N,)), None, None)
    hessian = MatrixCurvature(backend, "hess", H)
    hessian = ProductCurvature(backend, "hvp", H.dot, (N,)) if by_products else hessian
    return (analysis or Analysis(Tally())).matrix([hessian], [rows], np.ones(N))


def whole(H, J, w, d, free):
    H, J = sparse.csr_matrix(H).toarray(), sparse.csr_matrix(J).toarray()
    return (H + J.T * w @ J + np.diag(d))[free][:, free]


FORMS = {
    "sparse": (CHAIN, STEPS, False),
    "dense rows": (CHAIN, WITH_SUMS, False),
    "dense H": (CHAIN.toarray(), WITH_SUMS, False),
    "dense J": (CHAIN, WITH_SUMS.toarray(), False),
    "products": (CHAIN, WITH_SUMS, True),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_solves_on_one_face_after_another(form, sparse_library, monkeypatch):
    monkeypatch.setattr(penalised, "_SLIGHT_GAIN", 1e-24)
    (H, J, by_products), rng = FORMS[form], np.random.default_rng(0)
    matrix = matrix_of(H, J, by_products=by_products)
    for _ in range(4):
        w = 1e4 * rng.uniform(size=J.shape[0]) * (rng.uniform(size=J.shape[0]) < 0.7)
        d, free, b = rng.uniform(size=N), rng.uniform(size=N) < 0.8, rng.standard_normal(N)
        x = matrix.factorise(w, d, free)(b)
        assert_allclose(whole(H, J, w, d, free) @ x[free], b[free], atol=1e-6)
        assert not x[~free].any()
    assert_allclose(matrix.times(b), H @ b)


@pytest.mark.parametrize("weight", [0, 1e-9, 1e3])
@pytest.mark.parametrize("negatives", [0, 1, 2])
def test_a_dense_row_can_make_it_definite(negatives, weight, sparse_library):
    values = np.linalg.eigvalsh(CHAIN.toarray())
    shift = values[0] / 2 if not negatives else values[negatives - 1 : negatives + 1].mean()
    H, J = CHAIN - shift * sparse.identity(N), WITH_SUMS[:-1]
    given = np.r_[np.zeros(STEPS.shape[0]), weight], np.zeros(N), np.ones(N, bool)
    solve, dense = matrix_of(H, J).factorise(*given), whole(H, J, *given)
    assert (solve is not None) == (np.linalg.eigvalsh(dense)[0] > 0)
    assert (solve is not None) == (negatives <= (weight > 1))
    if solve:
        assert_allclose(dense @ solve(np.sin(np.arange(N))), np.sin(np.arange(N)), atol=1e-6)


def test_cg_tells_an_indefinite_matrix():
    matrix = matrix_of(-CHAIN, STEPS, by_products=True)
    solve = matrix.factorise(np.ones(STEPS.shape[0]), np.zeros(N), np.ones(N, bool))
    assert solve(np.ones(N)) is None


def test_the_ordering_is_made_again_only_for_a_new_pattern(monkeypatch):
    plans, make, analysis = [], penalised.Plan.make, Analysis(Tally())
    monkeypatch.setattr(penalised.Plan, "make", lambda *given: plans.append(make(*given)))
    for H in (CHAIN, 2 * CHAIN, CHAIN @ CHAIN):
        matrix_of(H, STEPS, analysis)
    assert len(plans) == 2


def test_a_factor_that_costs_too_much_is_not_made(monkeypatch):
    monkeypatch.setattr(penalised, "_MOST_DENSE", N - 1)
    assert matrix_of(CHAIN, STEPS) is not None
    assert matrix_of(CHAIN, STEPS[:2]) is None
    monkeypatch.setattr(penalised, "_MOST_ENTRIES", N)
    assert matrix_of(CHAIN, STEPS) is None
