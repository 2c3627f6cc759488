"""The tap changers and shunts of a pandapower net, with the rules of its controllers and of SimBench."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grid_models.arrays import Ints
from grid_models.controls.controls import Actuator, Controls, UnusableControlError
from grid_models.controls.rules import Rule, SensingPlace, VoltageBand, VoltageSetPoint
from grid_models.grids.checks import in_service, is_followed, named
from grid_models.grids.tap_types import without_type

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SIMBENCH_MARGIN_PU = 0.001
"""SimBench gives a set-point alone. Its band is half a step and this to each side, as pandapower would make it."""
_TAP_COLUMNS = ["tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree"]


def net_controls(net: "pandapowerNet", electrical_node: Ints) -> Controls:
    """`electrical_node` `(buses,)` tells which transformers feed the same busbar."""
    node = dict(zip(net.bus.index, electrical_node.tolist(), strict=False))
    controllers = list(_followed_controllers(net))
    actuators = [*_tap_changers(net, "trafo", node), *_tap_changers(net, "trafo3w", node), *_shunts(net, controllers)]
    places = {(actuator.element, actuator.index): at for at, actuator in enumerate(actuators)}
    rules: list[Rule] = []
    notes = []
    for label, level, controller in controllers:
        try:
            found = [replace(rule, delay=level) for rule in _rules(net, controller, places)]
        except UnusableControlError as error:
            notes.append(f"controller {label}: not run, since {error}.")
        except (AttributeError, LookupError, TypeError, ValueError):
            notes.append(f"controller {label}: not run, since its settings are incomplete. Create it again.")
        else:
            rules += found
            for rule in found if not vars(controller).get("check_tap_bounds", True) else ():
                actuators[rule.actuator] = _unbounded(net, actuators[rule.actuator])
    automatic = list(_simbench_rules(net, places, {rule.actuator for rule in rules}))
    for table in ("trafo", "trafo3w"):
        if labels := [
            actuators[rule.actuator].index for rule in automatic if actuators[rule.actuator].element == table
        ]:
            notes.append(
                f"{named(table, labels)}: SimBench gives the automatic tap a set-point and no band, so it moves when "
                f"the voltage is more than half a step and {SIMBENCH_MARGIN_PU:g} pu away."
            )
    return Controls(actuators, [*rules, *automatic], notes)


def _followed_controllers(net: "pandapowerNet") -> Iterator[tuple[int, float, Any]]:
    """The label, level and object of each controller in service whose rule we know."""
    for label, row in in_service(net, "controller").iterrows():
        if is_followed(row["object"]):
            yield int(str(label)), float(np.min(row.get("level") or 0)), row["object"]


def _tap_changers(net: "pandapowerNet", table: str, node: dict[int, int]) -> Iterator[Actuator]:
    rows = in_service(net, table)
    if not len(rows) or "tap_side" not in rows:
        return
    rows = rows[~without_type(rows, "tap") & rows["tap_side"].isin(["hv", "mv", "lv"])]
    taps = rows.reindex(columns=_TAP_COLUMNS).apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    for (label, row), (position, neutral, least, most, percent, degree) in zip(
        rows.to_dict("index").items(), taps.tolist(), strict=True
    ):
        position = neutral if math.isnan(position) else position
        if least < most and math.isfinite(neutral + most - least) and (abs(percent) > 0 or abs(degree) > 0):
            yield Actuator(
                element=table,
                index=int(str(label)),
                name=_name(row, table, label),
                saved=position,
                least=min(least, position),
                most=max(most, position),
                group=node[row["lv_bus"]] if node[row["lv_bus"]] >= 0 else None,
                on_load=row.get("oltc") in (True, 1) if pd.notna(row.get("oltc")) else False,
            )


def _shunts(net: "pandapowerNet", controllers: list[tuple[int, float, Any]]) -> Iterator[Actuator]:
    controlled = [vars(controller).get("shunt_index") for _, _, controller in controllers]
    for label, row in in_service(net, "shunt").to_dict("index").items():
        most = float(pd.to_numeric(row.get("max_step", math.nan), errors="coerce"))
        step = float(row["step"])
        if most > 1 or (most > 0 and (label in controlled or row.get("switched") is True)):
            name = _name(row, "shunt", label)
            yield Actuator(element="shunt", index=int(str(label)), name=name, saved=step, least=0, most=max(most, step))


def _name(row: dict[Any, Any], table: str, label: Any) -> str:
    return str(row["name"]) if pd.notna(row.get("name")) and str(row["name"]) else f"{table} {label}"


def _unbounded(net: "pandapowerNet", actuator: Actuator) -> Actuator:
    """As far as the ratio stays within a half of the rated one."""
    row = net[actuator.element].loc[actuator.index]
    steps = 50 / abs(row["tap_step_percent"])
    return replace(actuator, least=row["tap_neutral"] - steps, most=row["tap_neutral"] + steps)


def _rules(net: "pandapowerNet", controller: Any, places: dict[tuple[str, int], int]) -> Iterator[Rule]:
    kind = type(controller).__name__
    if kind == "DiscreteShuntController":
        label = int(controller.shunt_index)
        if net.shunt.at[label, "in_service"]:
            if ("shunt", label) not in places:
                raise UnusableControlError(f"shunt {label} has no steps. Give it a max_step")
            yield VoltageBand(
                actuator=places["shunt", label],
                **_sensing(net, controller.controlled_bus),
                vm_lower_pu=float(controller.vm_set_pu - controller.tol),
                vm_upper_pu=float(controller.vm_set_pu + controller.tol),
                raising=float(-np.sign(net.shunt.at[label, "q_mvar"]) * controller.increment),
            )
        return
    table = controller.element
    labels = np.atleast_1d(controller.element_index).tolist()
    for at, label in enumerate(labels):
        row = net[table].loc[label]
        if not row["in_service"] or row[f"{controller.side}_bus"] in in_service(net, "ext_grid")["bus"].tolist():
            continue
        if (table, label) not in places or not abs(row["tap_step_percent"]) > 0:
            raise UnusableControlError(
                f"{table} {label} has no usable tap changer. Give it a tap_changer_type, tap_side, tap_neutral, "
                "tap_min, tap_max and tap_step_percent"
            )
        keys = ("vm_lower_pu", "vm_upper_pu") if kind == "DiscreteTapControl" else ("vm_set_pu", "tol")
        first, second = (float(np.broadcast_to(getattr(controller, key), len(labels))[at]) for key in keys)
        common = {"actuator": places[table, label], **_sensing(net, row[f"{controller.side}_bus"])}
        raising = _raising(row, controller.side)
        if kind == "DiscreteTapControl":
            yield VoltageBand(**common, vm_lower_pu=first, vm_upper_pu=second, raising=raising)
        else:
            low = "mv" if controller.side == "mv" else "lv"
            high_pu, low_pu = (row[f"vn_{side}_kv"] / net.bus.at[row[f"{side}_bus"], "vn_kv"] for side in ("hv", low))
            per_step = float(raising * abs(row["tap_step_percent"]) / 100 * low_pu / high_pu)
            yield VoltageSetPoint(**common, vm_set_pu=first, tolerance=second, pu_per_step=per_step)


def _sensing(net: "pandapowerNet", bus: int) -> dict[str, Any]:
    return {"place": SensingPlace(int(bus)), "bus": net.bus.index.get_loc(bus)}


def _raising(row: pd.Series, side: str) -> float:
    """The direction of the move that raises the voltage on one side of a transformer."""
    angle = math.radians(row["tap_step_degree"]) if pd.notna(row.get("tap_step_degree")) else 0.0
    direction = 1.0 if (row["tap_side"] == "hv") == (side == "hv") else -1.0
    return direction * math.copysign(1.0, row["tap_step_percent"] * math.cos(angle))


def _simbench_rules(net: "pandapowerNet", places: dict[tuple[str, int], int], taken: set[int]) -> Iterator[Rule]:
    for table in ("trafo", "trafo3w"):
        rows = net[table]
        if not {"autoTap", "autoTapSide", "autoTapSetp"} <= set(rows):
            continue
        for label, row in rows[rows["autoTap"].isin([1, True])].iterrows():
            at = places.get((table, int(str(label))))
            side = str(row["autoTapSide"]).lower()
            if at is None or at in taken or f"{side}_bus" not in row or pd.isna(row["autoTapSetp"]):
                continue
            half_band = abs(row["tap_step_percent"]) / 200 + SIMBENCH_MARGIN_PU
            yield VoltageBand(
                actuator=at,
                **_sensing(net, row[f"{side}_bus"]),
                vm_lower_pu=float(row["autoTapSetp"] - half_band),
                vm_upper_pu=float(row["autoTapSetp"] + half_band),
                raising=_raising(row, side),
            )
