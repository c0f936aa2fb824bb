"""What a run on several ranks must not do: hang, or bring everything to one of them."""

import os
import subprocess

import pytest
from support import python_command

pytestmark = pytest.mark.mpi


def on_ranks(ranks, script):
    done = subprocess.run(
        python_command("-c", script, ranks=ranks), env=dict(os.environ), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_ranks_exit_when_only_one_has_a_petsc_object_left():
    script = """if True:
        import gc, femom
        from firedrake.petsc import PETSc
        rank = femom.box_mesh([1.0], [8]).comm.rank
        vector = PETSc.Vec().create()
        if rank == 1:
            vector.destroy()
        del vector
        for _ in range(4):
            gc.collect()
            PETSc.garbage_cleanup(PETSc.COMM_WORLD)
        print("done")
    """
    assert on_ranks(2, script).count("done") == 2
