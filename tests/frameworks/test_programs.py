import sys

import pytest
from support import ROOT, code_blocks, run


def test_the_inverse_problem_passes_its_checks_and_draws(tmp_path):
    printed = run(sys.executable, ROOT / "examples/hidden_flaw.py", "--size", 24, "--plot", cwd=tmp_path).stdout
    assert printed.count(") ok\n") == 3
    assert (tmp_path / "hidden_flaw.png").stat().st_size > 10_000


@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_the_manuals_program_runs(framework):
    (program,) = code_blocks(ROOT / "docs/gradients.md", f"python {framework}")
    run(sys.executable, "-c", program)
