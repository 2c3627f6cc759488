"""The memory that a study needs, against what this process may have."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from grid_models.errors import InputError
from grid_models.timeline import DAY_S
from scenarios.scenario import Scenario

# Peaks of Python's allocations under `admm`, in bytes. Other methods, and `central` above all, can need more.
DEVICE_BYTES = 1600
SLOT_BYTES = {"ev": 50, "battery": 80, "pv": 105, "thermal": 200}
"""For each device and slot of the horizon. Any other kind counts as a battery."""
SESSION_BYTES = 120
BUS_SLOT_BYTES = 100
STAY_S = 12 * 3600
"""A plan for vehicles alone ends when the last has left."""
CGROUPS = Path("/sys/fs/cgroup")


def check_memory(scenario: Scenario, buses: int = 0) -> None:
    """Raise an `InputError` if the study cannot fit. Devices that come from files are not counted."""
    needed = needed_bytes(scenario, buses)
    free, limit = min(_allowances())
    if needed > free:
        raise InputError(
            f"The study needs about {needed / 1e9:,.1f} GB more memory, but {limit} leaves "
            f"{max(free, 0) / 1e9:,.1f} GB. Lower the devices' count, shorten time.horizon, lengthen the step, or "
            "use a larger machine."
        )


def needed_bytes(scenario: Scenario, buses: int) -> int:
    """Beyond the libraries themselves."""
    time = scenario.time
    step_s = scenario.control.step or time.step
    slots = time.slots(step_s)
    with suppress(InputError):
        slots = scenario.control.slots(time)
    devices = scenario.devices()
    if set(devices) == {"ev"}:
        slots = min(slots, -(-STAY_S // step_s))
    needed = BUS_SLOT_BYTES * buses * slots
    for kind, tables in devices.items():
        count = sum(getattr(table, "count", None) or 0 for table in tables)
        needed += count * (DEVICE_BYTES + slots * SLOT_BYTES.get(kind, SLOT_BYTES["battery"]))
        if kind == "ev":
            needed += count * SESSION_BYTES * (time.duration // DAY_S + 1)
    return needed


def _allowances() -> Iterator[tuple[int, str]]:
    """What each limit leaves for this process to take, and its name."""
    process = psutil.Process()
    used = process.memory_info()
    yield psutil.virtual_memory().total - used.rss, "this machine's memory"
    for limit in _cgroup_limits():
        yield limit - used.rss, "the container's memory limit"
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        yield limit - used.vms, "the limit on address space (ulimit -v)"


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control group and of all above it, in versions 2 and 1 of Linux's interface."""
    groups = {Path()}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    for group in groups:
        for file in (CGROUPS / group / "memory.max", CGROUPS / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(file.read_text())
