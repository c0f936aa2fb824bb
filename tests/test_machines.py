"""Two ranks as on two nodes of a cluster: each has its own daemon and its own caches, and they talk over TCP."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import assert_invariants, assert_same_columns, electrons, mpiexec, run, world

import femom

pytestmark = [pytest.mark.mpi, pytest.mark.long, pytest.mark.filterwarnings("ignore:the initial current")]

NODES = "127.0.0.2", "127.0.0.3"
FOLDERS = "FEMOM_CACHE", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"
NETWORK = {
    "pml": "ob1",
    "btl": "tcp,self",
    "btl_tcp_if_include": "lo",
    "oob_tcp_if_include": "lo",
    "if_base_do_not_resolve": "1",
    "plm_rsh_no_tree_spawn": "1",
}


def simulate(until, output=None, **options):
    """A fluid, and a bunch of particles that lies on one rank."""
    mesh = femom.box_mesh([4.0, 1.0], [6, 2], periodic=True, jitter=0.2, refine=1)
    bunch = electrons("abs(x - 1) < 0.3", "p", femom.Particles, count=6000, loading="random", velocity=[0.3, 0.1])
    species = [electrons(velocity=["0.1*sin(pi*x/2)"]), bunch]
    simulation = femom.Simulation(mesh, species, order=2, momentum_dimensions=2, scheme="leapfrog", step=0.04)
    return run(simulation, until, round(until / 0.1), output, probes={"a": [1.1, 0.7]}, **options)


def on_nodes(folder, until):
    """Return the compiled libraries that each rank has loaded from the folder."""
    launcher = folder / "launcher"  # stands in for ssh, and starts a node's daemon on this machine
    settings = " ".join(f'{name}="{folder}/$1/{name}"' for name in FOLDERS)
    launcher.write_text(f'#!/bin/sh\nexport {settings}\nmkdir -p "$TMPDIR"\nshift\nexec sh -c "$*"\n')
    launcher.chmod(0o755)
    options = [word for pair in (NETWORK | {"plm_rsh_agent": launcher}).items() for word in ("--mca", *pair)]
    command = [*mpiexec(2), *options, "--host", ",".join(NODES), sys.executable, __file__, folder, str(until)]
    environment = {name: value for name, value in os.environ.items() if name not in FOLDERS}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_nodes_without_a_shared_cache_agree_with_one_rank(tmp_path):
    """The second job resumes the first, with one node's caches full and the other's empty."""
    for until in (0.2, 0.4):
        for node, libraries in zip(NODES, on_nodes(tmp_path, until), strict=True):
            assert {Path(each).relative_to(tmp_path).parts[0] for each in libraries} == {node}
        shutil.rmtree(tmp_path / NODES[1])
    results = femom.load_results(tmp_path / "results")
    assert_invariants(results)
    assert_same_columns(simulate(0.4), results, 1e-9)


if __name__ == "__main__":
    from femom.machine import machine_total

    until, folder = float(sys.argv.pop()), Path(sys.argv.pop())
    assert machine_total(world(), 1) == 1
    simulate(until, folder / "results", resume=(folder / "results").exists())
    mapped = [line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()]
    if libraries := world().gather([each for each in mapped if each.startswith(str(folder)) and ".so" in each]):
        print(json.dumps(libraries))
