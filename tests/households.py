"""Seeded households on a small street, and their least bills by a cvxpy model that shares no code with Gridloop."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pandas as pd

import gridloop
from tests.streets import street

START = pd.Timestamp("2024-06-03 00:00", tz="UTC")
HOURS = np.arange(24)
SUN = np.sin((HOURS - 5.5) / 14 * np.pi).clip(0.0)


@dataclass
class House:
    """Series are hourly. `site` holds the keys of its `[[site]]`, and `car` its arrival, departure and kWh."""

    load_kw: np.ndarray
    pv_kw: np.ndarray
    battery_kwh: float
    site: dict = field(default_factory=dict)
    car: tuple | None = None


def seeded_houses(seed, count):
    rng = np.random.default_rng([seed, 20])
    houses = []
    for _ in range(count):
        site = {"import_fee_per_mwh": rng.uniform(120, 220, 24).round(), "export_per_mwh": rng.choice([-20, 30, 60])}
        for key, value in (("max_import_kw", 6), ("max_export_kw", 2.5), ("demand_charge_per_kw", 0.4)):
            if rng.random() < 0.5:
                site[key] = value
        load_kw = rng.uniform(0.3, 1.0, 24) + 2 * rng.random() * (HOURS >= 17)
        car = (int(rng.integers(0, 8)), int(rng.integers(17, 24)), rng.uniform(15, 40)) if rng.random() < 0.7 else None
        houses.append(House(load_kw, rng.uniform(3, 8) * SUN, rng.choice([5, 10]), site, car))
    return houses


def by_hour(values):
    return {f"{hour:02}:00": float(value) for hour, value in enumerate(np.broadcast_to(values, 24))}


def controller_for(houses, horizon="24h", grid=None, **control):
    net = street(len(houses))
    net.sgen = net.sgen.iloc[:0]
    prices = ("import_fee_per_mwh", "export_per_mwh")
    sites = [
        {"name": f"house{k}", "buses": k + 1}
        | {key: by_hour(value) if key in prices else value for key, value in house.site.items()}
        for k, house in enumerate(houses)
    ]
    time = {"step": "1h", "horizon": horizon}
    return gridloop.GridController(
        {"grid": {"source": net} | (grid or {}), "time": time, "site": sites, "control": control}
    )


def plan(controller, houses, price_per_mwh, hour=0, soc=0.5, min_kw=0, **more):
    """The controller's step at `hour`. The houses' series repeat each day."""
    devices = []
    for k, house in enumerate(houses):
        if house.battery_kwh:
            devices.append(
                gridloop.BatteryState(name=f"battery{k}", bus=k + 1, capacity_kwh=house.battery_kwh, soc=soc)
            )
        if house.pv_kw.any():
            available_kw = list(np.roll(house.pv_kw, -hour))
            devices.append(gridloop.PvState(name=f"pv{k}", bus=k + 1, max_kva=40, available_kw=available_kw))
        if house.car:
            arrival, departure = (START + pd.Timedelta(hours=h) for h in house.car[:2])
            car = {"max_kw": 11, "min_kw": min_kw, "remaining_kwh": house.car[2]}
            devices.append(gridloop.EvState(name=f"car{k}", bus=k + 1, arrival=arrival, departure=departure, **car))
    return controller.step(
        START + pd.Timedelta(hours=hour),
        devices=devices,
        price_per_mwh=list(np.roll(np.broadcast_to(price_per_mwh, 24), -hour)),
        load_kw={k + 1: list(np.roll(house.load_kw, -hour)) for k, house in enumerate(houses)},
        **more,
    )


def metered_kw(result, houses):
    """`(houses, hours)`, by a plan that was made at midnight."""
    planned = result.schedules
    return np.array(
        [
            house.load_kw
            + sum(planned[name].p_kw.to_numpy() for name in (f"battery{k}", f"pv{k}", f"car{k}") if name in planned)
            for k, house in enumerate(houses)
        ]
    )


def bill(house, price_per_mwh, net_kw):
    buy = price_per_mwh + house.site.get("import_fee_per_mwh", 0)
    sell = house.site.get("export_per_mwh", price_per_mwh)
    energy = np.sum(buy * net_kw.clip(0) - sell * (-net_kw).clip(0)) / 1e3
    return energy + house.site.get("demand_charge_per_kw", 0) * max(net_kw.max(), 0)


def least_bills(houses, price_per_mwh, cap_kw=np.inf, end_soc=None):
    """Batteries begin half full, have 95 % each way, and fill in two hours. `cap_kw` bounds all devices.

    They end at least half full, or at their `end_soc`.
    """
    cost = 0
    rules = []
    all_devices = 0
    for house, soc in zip(houses, end_soc or [0.5] * len(houses), strict=True):
        bought, sold, charge, discharge, solar, car = (cp.Variable(24, nonneg=True) for _ in range(6))
        stored = house.battery_kwh / 2 + cp.cumsum(0.95 * charge - discharge / 0.95)
        arrival, departure, need_kwh = house.car or (0, 0, 0)
        devices = charge - discharge - solar + car
        all_devices += devices
        rules += [
            bought - sold == house.load_kw + devices,
            bought <= house.site.get("max_import_kw", 1e3),
            sold <= house.site.get("max_export_kw", 1e3),
            charge + discharge <= house.battery_kwh / 2,
            stored >= 0,
            stored <= house.battery_kwh,
            stored[-1] >= soc * house.battery_kwh,
            solar <= house.pv_kw,
            car <= 11 * ((arrival <= HOURS) & (departure > HOURS)),
            cp.sum(car) == need_kwh,
        ]
        buy = price_per_mwh + house.site.get("import_fee_per_mwh", 0)
        sell = house.site.get("export_per_mwh", price_per_mwh)
        cost += cp.sum(cp.multiply(buy, bought) - cp.multiply(sell, sold)) / 1e3
        cost += house.site.get("demand_charge_per_kw", 0) * cp.max(bought)
    return cp.Problem(cp.Minimize(cost), [*rules, all_devices <= min(cap_kw, 1e4)]).solve(solver="HIGHS")
