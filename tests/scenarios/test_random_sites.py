"""The seeded random scenarios with sites added. `--random-scenarios N` runs a third as many."""

import numpy as np
import pytest
from random_scenarios import GRIDS, disagreement, faults, random_scenario

from grid_models.grids import load_grid
from scenarios import run

CENTRAL_EVERY = 2
pytestmark = pytest.mark.slow


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(max(metafunc.config.getoption("--random-scenarios") // 3, 1)))


@pytest.fixture(autouse=True)
def no_pages(monkeypatch):
    monkeypatch.setattr("scenarios.running.write_report", lambda folder: None)


def random_sites(seed, made):
    """A site over several buses, and one at each of most others. Their own loads may break their limits."""
    rng = np.random.default_rng([seed, 20])
    size = GRIDS.get(made["grid"]["source"], GRIDS["meshed"])

    def terms():
        offers = {
            "import_fee_per_mwh": [None, 150, {"06:00": 220, "20:00": 120}],
            "export_per_mwh": [None, 0, 20, -30],
            "max_import_kw": [None, None, 6 * size, 15 * size],
            "max_export_kw": [None, None, 0, 5 * size],
            "demand_charge_per_kw": [None, None, 0.3, 10],
        }
        chosen = {key: values[rng.integers(len(values))] for key, values in offers.items()}
        return {key: value for key, value in chosen.items() if value is not None}

    buses = rng.permutation(load_grid(made["grid"]["source"]).load_buses).tolist()
    return [{"buses": buses[:2], **terms()}, {"each": "load_bus", "buses": buses[2 : -len(buses) // 5], **terms()}]


def site_faults(made, idle, results):
    """No meter is further past its limit than with idle devices, whose `idle` readings are of the own loads alone."""
    if made["control"]["forecast"] != "perfect" or "curtailable" in made or "event" in made:
        return []
    if any(table.get("on_off") for table in made.get("thermal", [])):
        return []
    found = []
    for column in ("import_kw", "export_kw"):
        first, rest = (table.get(f"max_{column}", np.inf) for table in made["site"])
        allowed = np.maximum(np.where(idle.sites.site == "site1", first, rest), idle.sites[column])
        if (excess := (results.sites[column] - allowed).max()) > 1e-3 * max(1, allowed[np.isfinite(allowed)].max()):
            found.append(f"{column} is {excess:.3g} too high")
    return found


def test_a_random_scenario_with_sites_keeps_the_invariants(tmp_path, seed):
    made, _ = random_scenario(seed, tmp_path)
    made["site"] = random_sites(seed, made)
    bare = {key: table for key, table in made.items() if key not in ("ev", "battery", "pv", "thermal", "curtailable")}
    idle = run(bare, changes={"control.method": "uncontrolled"})
    made["control"]["curtailment"] = "equal" if seed % 3 == 0 else "least"
    results = run(made)
    assert faults(made, idle, results) + site_faults(made, idle, results) == []
    if seed % CENTRAL_EVERY == 1:
        central = run(made, changes={"control.method": "central"})
        assert faults(made, idle, central) + site_faults(made, idle, central) == []
        assert disagreement(results, central) == []
