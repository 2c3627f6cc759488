def sample(rng):
    units = [
        {
            "bus": bus,
            "cost_curve": [[10, 1.0], [25, rng.uniform(1.8, 2.2)], [40, 4.0]],
            "min_up": "1h",
            "start_cost": 0.2,
        }
        for bus in (14, 13, 23)
    ]
    units[0] |= {"initial_kw": 20, "initial_for": "30min", "ramp_kw_per_h": 20}
    return {"generator": units}, {}
