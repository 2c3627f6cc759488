from samples import ev


def sample(rng):
    return ev.sample(rng)[0], rng.choice([{"ev.1.on_off": True}, {"ev.1.min_kw": 4.14}])
