"""A HELICS federation on loopback, whose other federate is plain pandapower."""

import socket
from concurrent.futures import ThreadPoolExecutor

import helics
import pandapower as pp
import pytest
from feeders import feeder

from gridloop import InputError, RunError, run_federate

STEP_S = 1800
TARIFF = {"18:00": 140, "18:30": 60, "20:00": 100}
CARS = {f"car{k}": {"model": "EV", "bus": 14, "max_kw": 22, "departure_s": 5 * STEP_S} for k in range(2)}
KEYS = {f"{name}/remaining_kwh": f"street/{name}" for name in CARS} | {"bus/14/vm_pu": "street/vm_pu"}
KEYS["bus/14/p_kw"] = "street/p_kw"


def tables():
    time = {"start": "2024-01-16 18:00", "step": "30min", "duration": "3h", "horizon": "3h"}
    return {"grid": {"source": feeder(), "vm_min_pu": 0.95}, "time": time, "price": {"tariff": TARIFF}}


@pytest.fixture
def address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    broker = helics.helicsCreateBroker(
        "zmq", "", f"-f 2 --local_interface=tcp://127.0.0.1 --port={port} --loglevel=no_print"
    )
    yield f"127.0.0.1:{port}"
    broker.disconnect()
    helics.helicsCleanupLibrary()


def street(address, first_kwh=17.0):
    """It has a load that the controller's grid lacks. Returns the lowest voltages, and what the cars still need."""
    net = feeder()
    pp.create_load(net, 14, 0.004)
    loads = {name: pp.create_load(net, 14, 0.0) for name in CARS}
    remaining_kwh = dict.fromkeys(CARS, first_kwh)
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreName(info, "street-core")
    helics.helicsFederateInfoSetBroker(info, address)
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = helics.helicsCreateValueFederate("street", info)
    try:
        out = {key: federate.register_publication(key, "double") for key in [*CARS, "vm_pu", "p_kw"]}
        told = {name: federate.register_subscription(f"gridloop/{name}/p_set_kw") for name in CARS}
        federate.enter_initializing_mode()
        for name in CARS:
            out[name].publish(remaining_kwh[name])
        federate.enter_executing_mode()
        lowest = []
        for step in range(6):
            federate.request_time(step * STEP_S + 1)
            for name in CARS:
                net.load.at[loads[name], "p_mw"] = told[name].double / 1e3
                remaining_kwh[name] -= told[name].double / 2
                out[name].publish(remaining_kwh[name])
            pp.runpp(net, numba=False)
            out["vm_pu"].publish(float(net.res_bus.vm_pu[14]))
            out["p_kw"].publish(1e3 * float(net.res_bus.p_mw[14]))
            lowest.append(net.res_bus.vm_pu.min())
    finally:
        federate.disconnect()
    return lowest, remaining_kwh


def test_the_federation_keeps_the_limits(address):
    with ThreadPoolExecutor() as pool:
        theirs = pool.submit(street, address)
        results = run_federate(tables(), CARS, KEYS, broker=address)
    lowest, remaining_kwh = theirs.result()
    assert [result.status for result in results] == ["optimal"] * 5 + ["idle"]
    assert 0.9499 < min(lowest) < 0.951
    assert max(map(abs, remaining_kwh.values())) < 0.01


@pytest.mark.parametrize(
    ("keys", "first_kwh", "error", "message"),
    [({"cap_kw": "street/misspelt"}, 17.0, RunError, "misspelt"), ({}, -5.0, InputError, "'car0': remaining_kwh")],
)
def test_a_fault_ends_the_whole_federation(address, keys, first_kwh, error, message):
    with ThreadPoolExecutor() as pool:
        theirs = pool.submit(street, address, first_kwh)
        with pytest.raises(error, match=message):
            run_federate(tables(), CARS, KEYS | keys, broker=address)
    assert isinstance(theirs.exception(), helics.HelicsException)


@pytest.mark.parametrize(
    ("devices", "key", "message"),
    [
        ({"car0": {"model": "Car"}}, "cap_kw", "model: 'Car' is not known"),
        ({"car0": {"model": "EV", "bus": 14, "max_kwh": 3}}, "cap_kw", "Did you mean 'max_kw'"),
        (CARS, "car0/remaining", "Did you mean 'remaining_kwh'"),
        (CARS, "bus/99/vm_pu", "no bus 99"),
        (CARS, "van/soc", "'van' is no device"),
    ],
)
def test_bad_input_is_refused_before_it_connects(address, devices, key, message):
    with pytest.raises(InputError, match=message):
        run_federate(tables(), devices, {key: "theirs"}, broker=address)
