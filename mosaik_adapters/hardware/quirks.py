"""The habits of real devices that the emulators can take on. docs/hardware.md describes each."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from grid_models.errors import Problems

SUNSPEC = (
    *(f"model-{model}" for model in (101, 102, 103, 111, 112, 113)),
    "percent-only",
    "refuses-charging",
    "frozen-timer",
    "silent-at-40000",
    "ignores-set-points",
    "reversed-sign",
)
OCPP = (
    "register-10wh",
    "register-100wh",
    "late-available",
    "idle-transaction-0",
    "offline-queue",
    "slow-clock",
    "split-values",
    "odd-unit",
    "hex-key",
    "no-pongs",
    "watts-only",
)
PLANT = ("lost-samples", "late-samples", "reordered-samples", "outage", "frozen")


def parse_quirks(
    texts: Sequence[str], kinds: Mapping[str, str], chargers: Sequence[str], plant: bool = False
) -> Mapping[str, set[str]]:
    """The quirks by device, from texts of the form `DEVICE=QUIRK,QUIRK`. `kinds` is by SunSpec device."""
    known = defaultdict[str, list[str]](list)
    for name, kind in kinds.items():
        known[name] += [quirk for quirk in SUNSPEC if kind == "battery" or quirk != "refuses-charging"]
    for name in chargers:
        known[name] += OCPP
    if plant:
        known["plant"] += PLANT
    problems = Problems()
    chosen = defaultdict[str, set[str]](set)
    for text in texts:
        name, _, listed = text.rpartition("=")
        if name not in known:
            problems.add(f"--quirk {text}: it names no emulated device. Write DEVICE=QUIRK, for {', '.join(known)}.")
            continue
        for quirk in map(str.strip, listed.split(",")):
            if quirk not in known[name]:
                problems.add(f"--quirk {text}: {name} has no quirk '{quirk}'. Choose from {', '.join(known[name])}.")
            chosen[name].add(quirk)
    for name, quirks in chosen.items():
        for family in ("model-", "register-"):
            if len(rivals := sorted(quirk for quirk in quirks if quirk.startswith(family))) > 1:
                problems.add(f"--quirk: {name} cannot have {' and '.join(rivals)} at once. Keep one.")
    problems.raise_any()
    return chosen
