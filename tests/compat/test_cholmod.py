import numpy as np
import pytest
import scipy.sparse as sp
from models import saddle_point
from support import neumann, poisson, random_spd, run_python, vectors

from cholsolve.compat import cholmod

MATRICES = {
    "real": lambda: random_spd(60, 0.05),
    "complex": lambda: random_spd(40, 0.1, dtype=complex),
    "negative": lambda: -poisson(7, 6),
    "multipliers": lambda: saddle_point(poisson(6, 6), 8),
    "needs 2x2 pivots": lambda: sp.kron(poisson(5), [[0.0, 1.0], [1.0, 0.0]]),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("kind", [lambda B: B[:, 0], lambda B: B, sp.csc_matrix], ids=["vector", "dense", "sparse"])
def test_each_solve_inverts_its_factors(name, kind):
    A = sp.csc_matrix(MATRICES[name]())
    factor, b = cholmod.cholesky(sp.csc_matrix(sp.tril(A) + 7 * sp.triu(A, 1))), kind(vectors(A.shape[0], 3))
    (L, D), P = factor.L_D(), factor.P()
    assert abs(L @ D @ L.conj().T - A[P][:, P]).max() < 1e-13
    inverses = {"A": A, "LDLt": A[P][:, P], "LD": L @ D, "DLt": D @ L.conj().T, "L": L, "Lt": L.conj().T, "D": D}
    for method, matrix in inverses.items():
        assert type(x := getattr(factor, f"solve_{method}")(b)) is type(b)
        assert abs(matrix @ x - b).max() < 1e-12
    assert abs(factor.apply_Pt(factor.apply_P(b)) - b).max() == 0
    assert factor.slogdet() == pytest.approx(np.linalg.slogdet(A.toarray()))
    assert abs(factor.inv() @ A - sp.eye(A.shape[0])).max() < 1e-12


def test_the_natural_order_is_no_permutation():
    A = sp.csc_matrix(random_spd(80, 0.03))
    factor = cholmod.cholesky(A, ordering_method="natural")
    np.testing.assert_allclose(factor.L().toarray(), np.linalg.cholesky(A.toarray()), atol=1e-14)
    L, D = cholmod.cholesky(-A, ordering_method="natural").L_D()
    assert abs(L @ D @ L.T + A).max() < 1e-13
    with pytest.raises(cholmod.CholmodError, match="needs pivoting"):
        cholmod.cholesky(sp.csc_matrix([[0.0, 1], [1, 0]]), ordering_method="natural").L_D()


def test_updates_and_new_patterns_keep_the_permutation_and_leave_copies_alone():
    J, C = (sp.random(30, k, 0.1, "csc", random_state=k) for k in (50, 4))
    factor = cholmod.cholesky_AAt(J, beta=0.5)
    P, before, A = factor.P(), factor.copy(), J @ J.T + 0.5 * sp.eye(30)
    for change, expected in [
        (lambda: factor.update_inplace(C), A + C @ C.T),
        (lambda: factor.update_inplace(C, subtract=True), A),
        (lambda: factor.cholesky_AAt_inplace(C, 2), C @ C.T + 2 * sp.eye(30)),
    ]:
        change()
        assert abs(factor.L() @ factor.L().T - expected.tocsr()[P][:, P]).max() < 1e-13
    np.testing.assert_allclose(A @ before(np.ones(30)), 1)


def test_failures_and_warnings_are_of_its_own_classes():
    A = sp.csc_matrix(poisson(5, 5))
    factor = cholmod.analyze(A, mode="supernodal")
    with pytest.raises(cholmod.CholmodError, match="no numbers"):
        factor(np.ones(25))
    with pytest.raises(cholmod.CholmodNotPositiveDefiniteError) as caught:
        factor.cholesky_inplace(-A)
    assert caught.value.column == 0
    with pytest.warns(cholmod.CholmodTypeConversionWarning):
        factor.cholesky_inplace(A.tocsr())
    for bad in (np.ones(24), 1j * np.ones(25), np.full(25, np.nan)):
        with pytest.raises(cholmod.CholmodError):
            factor(bad)
    with pytest.warns(cholmod.CholmodWarning, match="singular"):
        cholmod.cholesky(sp.csc_matrix([[1, 1], [1, 1 + 4e-16]]))
    with pytest.raises(cholmod.CholmodNotPositiveDefiniteError):
        cholmod.cholesky(sp.csc_matrix(neumann(2)))


def test_it_can_stand_in_under_the_old_name():
    code = """
        import cholsolve.compat
        cholsolve.compat.replace_sksparse()
        from importlib.util import find_spec
        assert find_spec("sksparse").name == "sksparse"
        from sksparse.cholmod import cholesky
        print(cholesky.__module__)
    """
    assert run_python(code).strip() == "cholsolve.compat.cholmod"


@pytest.mark.parametrize("before", ["", "import sksparse.spqr"])
def test_the_stand_in_is_found_and_hides_no_installed_module(tmp_path, before):
    (package := tmp_path / "sksparse").mkdir()
    for name in ("__init__", "cholmod", "umfpack", "spqr"):
        (package / f"{name}.py").write_text(f"origin = {name!r}")
    code = f"""
        from importlib.util import find_spec
        sys.path.insert(0, {str(tmp_path)!r})
        import cholsolve.compat
        {before}
        cholsolve.compat.replace_sksparse()
        cholsolve.compat.replace_sksparse()
        import sksparse.cholmod, sksparse.umfpack
        assert find_spec("sksparse") and find_spec("sksparse.cholmod") and not find_spec("sksparse.absent")
        assert not hasattr(sksparse, "absent")
        print(sksparse.umfpack.origin, sksparse.spqr.origin, sksparse.cholmod.__name__)
    """
    assert run_python(code).split() == ["umfpack", "spqr", "cholsolve.compat.cholmod"]
