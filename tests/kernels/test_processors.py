import platform

import pytest
from support import assert_solves, hermitian_like, poisson, run_python

import cholsolve

AVX2 = "+sse2,+sse4.2,+avx,+avx2,+fma,+bmi,+bmi2"


@pytest.mark.parametrize(
    ("name", "features", "unit"),
    [*[("haswell", AVX2, "AVX2")] * (platform.machine() == "x86_64"), ("generic", "", "portable")],
)
def test_the_tiles_of_other_processors_and_a_factor_saved_on_this_one(name, features, unit, tmp_path):
    cholsolve.save(tmp_path / "saved", cholsolve.cholesky(poisson(12, 13, 14)))
    code = f"""
        from support import *
        import cholsolve
        A = poisson(12, 13, 14)
        assert_solves(factor := cholsolve.load({str(tmp_path / "saved")!r}), A)
        assert_solves(factor.refactor(2 * A), 2 * A)
        for matrix in (A, hermitian_like(A, complex)):
            factor = cholsolve.load({str(tmp_path / "saved")!r}).analysis.factor(matrix, threads=2)
            assert_solves(factor, matrix)
        print(cholsolve.info()["vector_unit"])
    """
    assert run_python(code, {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}).strip() == unit


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("definite", [True, False])
def test_updates_that_are_large_enough_to_be_packed(dtype, definite):
    A = hermitian_like(poisson(19, 18, 17), dtype)
    assert_solves(cholsolve.cholesky(A, definite=definite), A, 1e-6 if dtype == "float32" else 1e-14)
