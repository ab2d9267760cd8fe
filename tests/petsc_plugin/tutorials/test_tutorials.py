"""Programs that we did not write work through both doors wherever they do with PCCHOLESKY, PCLU or MUMPS."""

import re
import sys

import numpy as np
import pytest

GRID = "-da_grid_x 17 -da_grid_y 17"
STEPS = "-ts_max_steps 4 -ts_type beuler"
INVERT = "-st_type sinvert -eps_nev 3 -eps_target"
# The program, its options, the numbers of ranks, and the prefix of the KSP that gets the solver.
CASES = [
    ("ksp/ex1.c", "", [1], ""),
    ("ksp/ex2.c", "-m 30 -n 30", [1, 3], ""),
    ("ksp/ex3.c", "-m 12", [1, 3], ""),
    ("ksp/ex12.c", "", [3], ""),
    ("ksp/ex16.c", "-ntimes 4", [3], ""),
    ("ksp/ex23.c", "", [3], ""),
    ("ksp/ex25.c", "", [1], ""),
    ("ksp/ex29.c", GRID, [1, 3], ""),
    ("ksp/ex29.c", f"{GRID} -bc_type neumann", [1], ""),
    ("ksp/ex32.c", GRID, [1], ""),
    ("ksp/ex34.c", "", [1, 3], ""),
    ("ksp/ex45.c", "", [1, 3], ""),
    ("ksp/ex45.c", "-da_refine 1 -pc_type mg -pc_mg_levels 2", [3], "mg_coarse_"),
    ("ksp/ex46.c", "", [3], ""),
    ("ksp/ex49.c", "-mx 12 -my 12 -c_str 1 -iso_E 1 -iso_nu 0.3", [1, 3], "elas_"),
    ("ksp/ex50.c", "", [1, 3], ""),
    ("ksp/ex54.c", "-ne 19 -alpha 1e-3", [1], ""),
    ("ksp/ex56.c", "-ne 5 -alpha 1e-3", [1], ""),
    ("ksp/ex66.c", "", [1], ""),
    ("ksp/ex67.c", "", [1, 3], ""),
    ("ksp/ex2f.F90", "-m 12 -n 12", [1, 3], ""),
    ("ksp/ex45f.F90", "", [1, 3], ""),
    ("snes/ex5.c", f"{GRID} -par 5", [1, 3], ""),
    ("snes/ex5.c", f"{GRID} -par 5 -snes_fd_color", [1], ""),
    ("snes/ex14.c", "", [3], ""),
    ("snes/ex15.c", f"{GRID} -p 2.5", [1], ""),
    ("snes/ex25.c", "", [1, 3], ""),
    ("snes/ex35.c", "", [1], ""),
    ("snes/ex58.c", "-snes_type vinewtonrsls", [1], ""),
    ("snes/ex5f90.F90", "", [1, 3], ""),
    ("ts/ex3.c", STEPS, [1], ""),
    ("ts/ex4.c", STEPS, [3], ""),
    ("ts/ex13.c", STEPS, [1, 3], ""),
    ("tao/minsurf2.c", "-tao_type nls", [1, 3], "tao_nls_"),
    ("tao/eptorsion2f.F90", "-tao_type nls", [1], "tao_nls_"),
    ("bound/jbearing2.c", "-tao_type tron", [1, 3], ""),
    ("eps/ex2.c", f"-n 18 {INVERT} 1.3", [1, 3], "st_"),
    ("eps/ex13.c", f"{INVERT} 0.1", [1], "st_"),
    ("eps/ex1f90.F90", f"{INVERT} 1.3", [1], "st_"),
    ("petsc4py/petsc-examples/ksp/ex23.py", "", [1, 3], ""),
    ("slepc4py/ex1.py", f"{INVERT} 1.3", [1, 3], "st_"),
]
UNSYMMETRIC = [
    ("ksp/ex43.c", "", [1, 3], "stokes_"),
    ("snes/ex19.c", "-da_refine 2 -lidvelocity 100 -grashof 1000", [1, 3], ""),
    ("snes/ex18.c", "", [1, 3], ""),
    ("ts/ex22.c", "-ts_max_steps 4", [1, 3], ""),
    ("ts/ex25.c", "-ts_max_steps 4", [1, 3], ""),
]
SHORT = {"snes/ex19.c-3-lu", "ksp/ex2f.F90-3-cholesky", "snes/ex25.c-1-cholesky", "slepc4py/ex1.py-1-cholesky"}
RUNS = [
    pytest.param(
        name,
        options,
        ranks,
        prefix,
        kind,
        id=(label := f"{name}-{ranks}-{kind}"),
        marks=[pytest.mark.short] * (label in SHORT),
    )
    for kind, cases in (("cholesky", CASES), ("lu", CASES + UNSYMMETRIC))
    for name, options, counts, prefix in cases
    for ranks in counts
]


def solver_options(solver, prefix, loading="", kind="cholesky"):
    if solver == "python":
        ours = f"-pc_python_type petsc_plugin.CholeskyPC -pc_cholsolve_{'form' if kind == 'lu' else 'definite'} auto"
        return f"-python {sys.executable} " + f"-pc_type python {ours}".replace("-pc_", f"-{prefix}pc_")
    return f"{loading.strip()} -{prefix}pc_type {kind} -{prefix}pc_factor_mat_solver_type {solver}"


def reports(prefix):
    """Options that make every solver say how it did, and GMRES measure the true residual."""
    outer = "" if prefix == "mg_coarse_" else prefix
    krylov = "-ksp_type gmres -ksp_rtol 1e-11 -ksp_max_it 100 -ksp_monitor_true_residual -ksp_converged_reason"
    others = "-snes_converged_reason -ts_converged_reason -tao_converged_reason -eps_converged_reason -log_view"
    return f"{krylov.replace('-ksp_', f'-{outer}ksp_')} {others}"


def worst_residual(printed):
    """The largest relative true residual at the end of any linear solve, or infinity if anything failed."""
    ends = re.findall(r"\|\|r\(i\)\|\|/\|\|b\|\| +(\S+)\n *Linear .*solve converged", printed)
    if not printed.endswith("status 0") or "DIVERGED" in printed or not ends:
        return np.inf
    return max(np.nan_to_num(float(end)) for end in ends)  # a right-hand side of zeros gives 0 / 0


@pytest.mark.parametrize(("name", "options", "ranks", "prefix", "kind"), RUNS)
def test_a_tutorial(tutorial, loading, name, options, ranks, prefix, kind):
    def launch(solver, loading=""):
        return tutorial(name, ranks, f"{options} {reports(prefix)} {solver_options(solver, prefix, loading, kind)}")

    theirs = min(worst_residual(launch(solver)) for solver in ["mumps", *["petsc"] * (ranks == 1)])
    if theirs == np.inf:  # MUMPS must be told to expect a singular matrix
        theirs = worst_residual(launch(f"mumps -{prefix}mat_mumps_icntl_24 1"))
    assert theirs < 1e-6
    for printed in (launch("cholsolve", loading), launch("python")):
        assert worst_residual(printed) <= max(1e-9, 10 * theirs), re.findall(
            r".*(?:ERROR|Error|cholsolve:|DIVERGED|status).*", printed
        )
        assert re.search(r"^CholsolveFactor +[1-9]", printed, re.MULTILINE)


@pytest.mark.short
@pytest.mark.parametrize("ranks", [1, 3])
def test_spectrum_slicing_finds_the_eigenvalues_that_it_does_with_mumps(tutorial, loading, ranks):
    slicing = "-n 24 -m 21 -eps_interval 1.1,1.9 -st_type sinvert -st_ksp_type preonly -eps_view_values"
    found = []
    for solver, extra in (("cholsolve", loading), ("mumps", "-st_mat_mumps_icntl_13 1")):
        printed = tutorial("eps/ex2.c", ranks, f"{slicing} {solver_options(solver, 'st_', extra)}")
        assert printed.endswith("status 0"), printed
        found.append(sorted(map(float, re.findall(r"^ +(\d\.\d{6}) +\S+e-\d+$", printed, re.MULTILINE))))
    exact = np.add.outer(*(2 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1)) for n in (24, 21))).ravel()
    assert found[0] == found[1] == pytest.approx(sorted(exact[(exact > 1.1) & (exact < 1.9)]), abs=1e-6)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_block_triangular_pmat_is_refused_unless_one_triangle_is_asked_for(tutorial, loading, ranks):
    options = f"{reports('stokes_')} -stokes_ksp_max_it 500 {solver_options('cholsolve', 'stokes_', loading)}"
    printed = tutorial("ksp/ex43.c", ranks, options)
    assert "DIVERGED_PC_FAILED" in printed
    printed = tutorial("ksp/ex43.c", ranks, f"{options} -stokes_mat_cholsolve_triangle upper")
    assert worst_residual(printed) < 1e-6
    assert "serves only as a preconditioner" in printed


@pytest.mark.parametrize("ranks", [3, 4])
def test_bddc_with_deluxe_scaling_takes_as_many_iterations_as_with_mumps(tutorial, loading, ranks):
    bddc = "-pde_type Elasticity -dim 3 -cells 7,9,8 -pc_bddc_monolithic -pc_bddc_use_deluxe_scaling"
    bddc += " -pc_bddc_coarse_redundant_pc_type svd -ksp_converged_reason -log_view"
    counts = []
    for solver, extra in (("mumps", ""), ("cholsolve", loading)):
        inner = " ".join(solver_options(solver, f"pc_bddc_{part}_") for part in ("dirichlet", "neumann"))
        printed = tutorial("ksp/ex71.c", ranks, f"{extra.strip()} {bddc} {inner} -sub_schurs_mat_solver_type {solver}")
        counts += re.findall(r"converged due to CONVERGED_RTOL iterations (\d+)", printed)
        assert printed.endswith("status 0"), printed
    assert re.search(r"^CholsolveFactor +[1-9]", printed, re.MULTILINE)
    assert len(counts) == 2 and counts[0] == counts[1]
