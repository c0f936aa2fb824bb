"""How much memory there is."""

import os
import resource
from math import inf
from pathlib import Path

BYTES_PER_CELL = 2500  # the mesh, while it is being distributed
BYTES_PER_PROCESS = 300e6


def machine_memory() -> float:
    """The bytes that this machine, or the job's control group, allows."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path(file).read_text()))
        except (OSError, ValueError):
            pass  # no such group, or no limit
    return min(limits)


def process_memory() -> tuple[float, float]:
    """The bytes that this process has in the machine's memory, and how many more its own limits let it allocate."""
    try:
        pages = [int(each) * os.sysconf("SC_PAGE_SIZE") for each in Path("/proc/self/statm").read_text().split()]
        mapped, resident, data = pages[0], pages[1], pages[5]
    except OSError:  # not Linux
        mapped = resident = data = int(BYTES_PER_PROCESS)
    limits = [(resource.getrlimit(resource.RLIMIT_AS)[0], mapped), (resource.getrlimit(resource.RLIMIT_DATA)[0], data)]
    return resident, min([most - used for most, used in limits if most != resource.RLIM_INFINITY], default=inf)
