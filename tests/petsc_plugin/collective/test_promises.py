"""Every name and option of a released plugin keeps working."""

import pytest
from petsc4py import PETSc
from petsc_support import assert_solved, context, make_ksp, model, to_mat
from support import BLAS_LIBRARIES, poisson, promised

import petsc_plugin

NUMBERS = {"pc_cholsolve_last": "0,5,7", "pc_cholsolve_merge": 0.125, "pc_cholsolve_shift": 0.0}
NUMBERS |= {"pc_factor_shift_amount": 1e-3, "pc_factor_zeropivot": 1e-12, "pc_cholsolve_threads": 2}


@pytest.mark.parametrize(("name", "_"), promised("plugin"))
def test_a_name_can_be_called(name, _):
    made = getattr(petsc_plugin, name.split(".")[1])()
    assert made is None or hasattr(made, "setUp")


@pytest.mark.parametrize(("option", "words"), promised("petsc options"))
def test_every_value_of_an_option(option, words):
    is_complex = isinstance(PETSc.ScalarType(), complex)
    for value in [*words, *([NUMBERS.get(option, 1)] if option in NUMBERS or not words else [])]:
        is_other_field = option.endswith("dtype") and ("complex" in value) != is_complex
        if not is_other_field and (value != "mkl" or value in BLAS_LIBRARIES):
            is_plain = option.endswith("hermitian") and value in ("false", "no", "off", "0")
            A, options = (poisson(9, 8), {"pc_cholsolve_definite": False}) if is_plain else (model(), {})
            assert_solved(ksp := make_ksp(to_mat(A), options | {option: value}), A, 1e-6)
            assert (context(ksp).failure, context(ksp).num_factorizations) == (None, 1)
    PETSc.Options()[option] = "?"
    with pytest.raises(ValueError, match=option):  # so it is still read
        context(ksp).setFromOptions(ksp.getPC())
