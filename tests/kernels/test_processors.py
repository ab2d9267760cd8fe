import platform

import pytest
from support import assert_solves, hermitian_like, poisson, run_python

import cholsolve
from cholsolve.runtime import processor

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


# The features of x86-64-v3 and v4, as the psABI lists them and LLVM names them.
V3 = ["cx16", "sahf", "popcnt", "sse3", "ssse3", "sse4.1", "sse4.2"]
V3 += ["avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"]
V4 = ["avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"]


@pytest.mark.parametrize("missing", [None, *V3, *V4])
def test_a_processor_gets_no_instruction_that_it_lacks(missing, monkeypatch):
    features = {("-" if name == missing else "+") + name for name in V3 + V4}
    monkeypatch.setattr(processor, "processor", lambda: processor.Processor("x86_64", "virtual", features))
    expected = "" if missing in V3 else "x86-64-v3" if missing in V4 else "x86-64-v4"
    assert processor.host_target.__wrapped__().cpu == expected


def test_the_tiles_of_avx512_on_any_processor():
    """LLVM splits vectors that are too wide. A processor that has AVX-512 runs them as they are."""
    code = """
        from support import *
        import cholsolve
        from cholsolve.runtime import loader
        from cholsolve.runtime.processor import AVX512, compiling_for, host_target
        address_of = loader.address_of
        def without_tiles(*arguments):  # kernels reach tiles only by address, so the cached ones serve
            with compiling_for(host_target()):
                return address_of(*arguments)
        loader.address_of = without_tiles
        with compiling_for(host_target()._replace(unit=AVX512.unit)):
            for A in (poisson(12, 13, 14), poisson(40, 41), *(random_spd(n, 0.3) for n in range(20, 60))):
                assert_solves(factor := cholsolve.cholesky(A, threads=1), A)
                for columns in (2, 8, 9, 17):
                    assert backward_error(A, factor.solve(b := vectors(A.shape[0], columns)), b) < 1e-14
            assert_solves(cholsolve.ldl(A := poisson(9, 10, 11) - 2.3 * sp.eye(990), threads=1), A, 1e-12)
            print(cholsolve.info()["vector_bits"])
    """
    assert run_python(code).strip() == "512"


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("definite", [True, False])
def test_updates_that_are_large_enough_to_be_packed(dtype, definite):
    A = hermitian_like(poisson(19, 18, 17), dtype)
    assert_solves(cholsolve.cholesky(A, definite=definite), A, 1e-6 if dtype == "float32" else 1e-14)
