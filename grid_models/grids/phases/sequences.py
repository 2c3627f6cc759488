"""The zero-sequence data of a pandapower net, with typical values where it has none."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from grid_models.arrays import Bools, Complexes, Floats
from grid_models.errors import InputError
from grid_models.grids.checks import named

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LOW_VOLTAGE_KV = 1.0
# A low-voltage cable returns the current of three phases through one like conductor, hence 1 + 3.
LINE_RATIO_LV = 4.0
LINE_RATIO_MV = 3.0
TRANSFORMER = {"mag0_percent": 1000.0, "mag0_rx": 0.0, "si0_hv_partial": 0.9}
SOURCE = {"s_sc_max_mva": 10_000.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
VOLTAGE_FACTOR = 1.1
"""The factor c of IEC 60909, with which `runpp_3ph` turns a short-circuit power into an impedance."""
ZIGZAG_FACTOR = 1.1547
"""As in `runpp_3ph`."""
STRAY = 1e-7j
"""A winding's admittance to earth, relative to its series admittance. It keeps a section without earth regular."""

_WINDING = "(yn|zn|y|z|d)"


def _column(rows: pd.DataFrame, name: str) -> Floats:
    values = pd.to_numeric(rows.reindex(columns=[name])[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


class Sequences:
    """Admittances are per unit on `base_mva` for three phases. `notes` says what had to be assumed."""

    def __init__(self, net: "pandapowerNet", base_mva: float) -> None:
        self.net = net
        self.base_mva = base_mva
        self.notes: list[str] = []
        self.lines_are_typical = False

    def _kv(self, buses: pd.Series) -> Floats:
        return self.net.bus["vn_kv"].loc[buses].to_numpy(float)

    def _filled(self, table: str, typical: dict[str, Floats | float], said: str) -> tuple[list[Floats], Bools]:
        rows = self.net[table]
        given = [_column(rows, name) for name in typical]
        lacking = np.isnan(given).any(axis=0) & rows["in_service"].to_numpy(bool)
        if lacking.any():
            self.notes.append(f"{named(table, rows.index[lacking])}: zero-sequence data is missing, so {said}.")
        return [np.where(np.isnan(a), b, a) for a, b in zip(given, typical.values(), strict=True)], lacking

    def lines(self) -> Complexes:
        """`(lines, 2, 2)`."""
        line = self.net.line
        kv = self._kv(line["from_bus"])
        ratio = np.where(kv < LOW_VOLTAGE_KV, LINE_RATIO_LV, LINE_RATIO_MV)
        r1, x1, c1, km, parallel = (
            _column(line, name) for name in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "length_km", "parallel")
        )
        (r0, x0), lacking = self._filled(
            "line",
            {"r0_ohm_per_km": ratio * r1, "x0_ohm_per_km": ratio * x1},
            f"r0 and x0 are typical: {LINE_RATIO_LV:g} times r and x below 1 kV, and {LINE_RATIO_MV:g} times above",
        )
        self.lines_are_typical = bool(lacking.any() and (lacking | ~line["in_service"].to_numpy(bool)).all())
        if (shorted := (r0 == 0) & (x0 == 0) & line["in_service"].to_numpy(bool)).any():
            raise InputError(f"{named('line', line.index[shorted])}: r0_ohm_per_km and x0_ohm_per_km are 0. Give them.")
        c0 = _column(line, "c0_nf_per_km")
        base_ohm = kv**2 / self.base_mva
        series = base_ohm * parallel / (km * (r0 + 1j * x0))
        shunt = 1j * np.pi * self.net.f_hz * 1e-9 * np.where(np.isnan(c0), c1, c0) * km * parallel * base_ohm
        return np.moveaxis(np.array([[series + shunt, -series], [-series, series + shunt]]), 2, 0)

    def windings(self, table: str) -> list[tuple[str, ...]]:
        """Each transformer's connections, such as ("d", "yn")."""
        rows = self.net[table]
        sides = ["lv"] if table == "trafo" else ["mv", "lv"]
        shifts = [_column(rows, "shift_degree" if table == "trafo" else f"shift_{side}_degree") for side in sides]
        low_voltage = self._kv(rows["lv_bus"]) < LOW_VOLTAGE_KV
        found = []
        assumed: dict[str, list[int]] = {}
        for at, (label, group) in enumerate(rows.reindex(columns=["vector_group"])["vector_group"].items()):
            if not isinstance(group, str) or group.strip().lower() in ("", "nan", "none"):
                turned = [round(shift[at] / 30) % 2 == 1 for shift in shifts]
                if table == "trafo":
                    group = "Dyn" if turned[0] or low_voltage[at] else "YNyn"
                else:
                    group = "YN" + "".join("d" if is_turned else "yn" for is_turned in turned)
                assumed.setdefault(group, []).append(label)
            if not (match := re.fullmatch(_WINDING * (len(sides) + 1), re.sub(r"[\d\s]", "", group.lower()))):
                raise InputError(f"{table} {label}: '{group[:40]}' is no vector group. Write one such as Dyn or YNyn.")
            found.append(match.groups())
        for group, labels in assumed.items():
            self.notes.append(f"{named(table, labels)}: there is no vector_group, so it is taken as {group}.")
        return found

    def transformers(self, windings: list[tuple[str, ...]], impedance: Complexes) -> Complexes:
        """`(trafos, 2, 2)` at a ratio of one, for their positive-sequence `impedance`: the T model of `runpp_3ph`."""
        trafo = self.net.trafo
        vk = _column(trafo, "vk_percent")
        vkr = _column(trafo, "vkr_percent")
        (vk0, vkr0, magnetising, rx, partial), _ = self._filled(
            "trafo",
            {"vk0_percent": vk, "vkr0_percent": vkr, **TRANSFORMER},
            "vk0 and vkr0 are vk and vkr, and the magnetising impedance is ten times as large",
        )
        vk0 = np.where(vk0 > 0, vk0, vk)
        vkr0 = np.where(vkr0 > 0, vkr0, vkr)
        if (wrong := (vkr0 > vk0) | (magnetising <= 0) | (partial < 0) | (partial > 1)).any():
            raise InputError(
                f"{named('trafo', trafo.index[wrong])}: it needs vkr0_percent up to vk0_percent, mag0_percent above 0 "
                "and si0_hv_partial from 0 to 1. Correct them."
            )
        leakage = abs(impedance) / vk * (vkr0 + 1j * np.sqrt(vk0**2 - vkr0**2))
        core = abs(leakage) * magnetising / 100 * (rx + 1j) / np.hypot(rx, 1)
        earthed_kv = np.where(
            [high == "yn" for high, _ in windings], self._kv(trafo["hv_bus"]), self._kv(trafo["lv_bus"])
        )
        earthing_ohm = np.nan_to_num(_column(trafo, "rn_ohm")) + 1j * np.nan_to_num(_column(trafo, "xn_ohm"))
        leakage += 3 * earthing_ohm * self.base_mva / earthed_kv**2
        arms = zip(windings, leakage, np.clip(partial, 1e-6, 1 - 1e-6), 1 / core, strict=True)
        return np.array([t_model(*arm) for arm in arms]).reshape(-1, 2, 2)

    def sources(self) -> tuple[Complexes, Complexes]:
        """The zero- and the negative-sequence admittance of each external grid."""
        (mva, rx, x0x, r0x0), _ = self._filled(
            "ext_grid", dict(SOURCE), f"it is stiff, with {SOURCE['s_sc_max_mva']:,.0f} MVA in each sequence"
        )
        if (wrong := (mva <= 0) | (x0x <= 0)).any():
            labels = self.net.ext_grid.index[wrong]
            raise InputError(f"{named('ext_grid', labels)}: s_sc_max_mva and x0x_max must be above 0. Correct them.")
        reactance = VOLTAGE_FACTOR * self.base_mva / mva / np.hypot(rx, 1)
        zero: Complexes = reactance * x0x * (r0x0 + 1j)
        negative: Complexes = reactance * (rx + 1j)
        return np.reciprocal(zero), np.reciprocal(negative)


def t_model(windings: tuple[str, ...], leakage: complex, partial: float = 0.5, core: complex = 0j) -> Complexes:
    """`(2, 2)`. An earthed star passes the zero sequence on, a delta shorts it, and a zigzag earths its bus."""
    arms = 1 / (leakage * np.array([partial, 1 - partial]))
    passing = arms * [winding == "yn" for winding in windings]
    at_core = core + (arms * [winding in ("yn", "d") for winding in windings]).sum()
    two_port = np.diag(passing + STRAY * abs(1 / leakage)) - np.outer(passing, passing) / (at_core or 1.0)
    if windings[0] == "zn":
        two_port[0, 0] += arms[0]
    if windings[1] == "zn":
        # The delta that is equivalent to the T has these three sides.
        across, high, low = np.array([arms[0] * arms[1], arms[0] * core, arms[1] * core]) / (arms.sum() + core)
        two_port[1, 1] += ZIGZAG_FACTOR * (across * high / (across + high) + low) if core else arms[1]
    return two_port
