from samples import ev


def sample(rng):
    return ev.sample(rng)[0], {"ev.1.v2g": True, "ev.1.on_off": True}
