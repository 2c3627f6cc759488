from feeders import LOAD_BUSES


def sample(rng):
    tables = [
        {
            "bus": int(rng.choice(LOAD_BUSES)),
            "capacity_kwh": 12.0,
            "soc": 0.2,
            "end_soc": rng.uniform(0.2, 0.5),
            "trips": [{"leave": leave, "back": back, "energy_kwh": rng.uniform(3, 6)}],
        }
        for leave, back in [("19:00", "19:30"), ("19:30", "20:30"), ("18:30", "19:00")] * 2
    ]
    return {"commuter": tables}, {}
