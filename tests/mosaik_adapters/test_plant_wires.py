"""A plant's samples and registers, against villas-node and mbpoll, and the rules by which samples are judged."""

import random
import re
import subprocess

import numpy as np
import pytest
from feeders import feeder, scenario
from outside import emulators, solved, villas
from rig import free_port, program, until

from mosaik_adapters.hardware.plant import formats
from mosaik_adapters.hardware.plant.registers import from_words, requests_for, to_words
from mosaik_adapters.hardware.plant.samples import Sample, SampleFilter
from mosaik_adapters.hardware.plant.signals import STRUCT_CODES, PlantSignal

pytest.importorskip("pymodbus", reason="needs the extra `hardware`")

SIGNALS = [
    PlantSignal("", "p_kw", address=0, scale=1e-3),
    PlantSignal("", "q_kvar", address=2, type="int32", scale=-0.1),
]
FORMATS = ["villas.human", "protobuf", "villas.binary"]


@pytest.mark.parametrize("form", FORMATS[:2])
def test_villas_node_reads_our_samples_and_we_read_its_own(form):
    theirs, samples = villas()
    ours = formats.encode(form, SIGNALS, [1.5, 4.2], 7, 1_700_000_000_000_000_042)
    human = theirs.VillasHuman(signal_list=theirs.SignalList("2fi"))
    (read,) = human.loads(ours.decode()) if form == "villas.human" else theirs.Protobuf().loadb(ours)
    assert (read.sequence, read.data) == (7, [1500.0, 0.0, -42]) and type(read.data[2]) is int
    assert read.ts_origin == samples.Timestamp(1_700_000_000, 42)

    sent = [
        samples.Sample(
            ts_origin=samples.Timestamp(100, 5_000_000),
            ts_received=samples.Timestamp(100, 5_000_100),
            sequence=3,
            new_frame=True,
            data=[-2.5e-7, 1 - 2j, -9, True],
        ),
        samples.Sample(ts_origin=samples.Timestamp(101), data=[3.0, 0j, 4, False]),
    ]
    human = theirs.VillasHuman(signal_list=theirs.SignalList("fcib"))
    data = b"# a header\n" + human.dumps(sent).encode() if form == "villas.human" else theirs.Protobuf().dumpb(sent)
    assert formats.decode(form, SIGNALS, data) == [Sample([-2.5e-7, -9], 3, 100.005), Sample([3, 4], None, 101)]


def test_the_binary_format_has_villas_nodes_header_in_network_order():
    """The package villas-node lacks this format, so the bytes are written out from its description."""
    data = bytes.fromhex("20 00 0003 00000007 00000064 1dcd6500  44bb8000 00000000 ffffffd6")
    assert formats.encode("villas.binary", SIGNALS, [1.5, 4.2], 2**32 + 7, 100_500_000_000) == data
    stop = bytes.fromhex("28 00 0000 00000008 00000064 00000000")
    assert formats.decode("villas.binary", SIGNALS, data + stop + data) == [Sample([1500, -42], 7, 100.5)] * 2


@pytest.mark.parametrize("form", FORMATS)
def test_a_damaged_datagram_gives_samples_or_a_value_error(form):
    rng = random.Random(1)
    good = formats.encode(form, SIGNALS, [1.5, 4.2], 7, 10**18)
    refused = 0
    for _ in range(500):
        data = bytearray(good[: rng.randint(1, 2 * len(good))])
        data[rng.randrange(len(data))] = rng.randrange(256)
        try:
            assert all(len(sample.values) == 2 for sample in formats.decode(form, SIGNALS, bytes(data)))
        except ValueError:
            refused += 1
    assert refused > 100
    for other in set(FORMATS) - {form}:
        with pytest.raises(ValueError, match=f"not in the format {other}"):
            formats.decode(other, SIGNALS, good)
    with pytest.raises(ValueError, match=r"has 1 value.*expects 3"):
        formats.decode(form, SIGNALS, formats.encode(form, SIGNALS[:1], [1.5], 7, 10**18))


@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize("kind", STRUCT_CODES)
def test_registers_hold_a_value_and_stop_at_the_edge_of_their_type(kind, order):
    signal = PlantSignal("", "p_kw", address=5, type=kind, word_order=order, scale=0.01)

    def back(value):
        return from_words(signal, {("holding", at): word for at, word in enumerate(to_words(signal, value), 5)})

    assert back(123.45) == 12_345 and back(-1) == (0 if kind.startswith("u") else -100)
    if "int" in kind:
        assert back(1e12) == np.iinfo(kind).max and not signal.fits(1e12) and signal.fits(123.45)


def test_requests_span_no_gap_and_cut_no_value():
    signals = [PlantSignal("", "p_kw", address=at) for at in (*range(0, 140, 2), 150)]
    signals.append(PlantSignal("", "p_kw", address=152, registers="input"))
    assert [(run[0].address, len(run)) for run in requests_for(signals)] == [(0, 61), (122, 9), (150, 1), (152, 1)]


def test_mbpoll_reads_and_steers_the_emulated_plant_which_agrees_with_pandapower(tmp_path):
    mbpoll = program("mbpoll")
    port = free_port()

    def poll(*arguments):
        command = [mbpoll, "-0", "-1", "-a", "7", "-p", str(port), "127.0.0.1", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.MULTILINE)], done.returncode

    plant = {
        "protocol": "modbus",
        "connect": port,
        "unit": 7,
        "word_order": "little",
        "measurement": [
            {"quantity": "vm_pu", "bus": [14, 23], "address": 10, "word_order": "big"},
            {"quantity": "vm_ln_v", "bus": 13, "address": 10, "registers": "input", "type": "uint16", "scale": 0.01},
            {"quantity": "import_kw", "address": 20, "type": "int32", "scale": -0.001},
            {"quantity": "loading_percent", "branch": "trafo 0"},
        ],
        "set_point": [{"quantity": "p_kw", "bus": 14, "address": 100, "type": "int32", "scale": 0.001}],
    }
    with emulators(scenario(tmp_path, plant=plant, realtime={"speed": 1})):
        assert poll("-r", "100", "-t", "4:int", "20000")[1] == 0
        net = solved(feeder(), {14: 20})
        expected = pytest.approx(net.res_bus.vm_pu[[14, 23]].tolist(), abs=1e-5)
        until(lambda: poll("-r", "10", "-c", "2", "-t", "4:float", "-B")[0] == expected)
        assert poll("-r", "10", "-t", "3")[0] == pytest.approx([net.res_bus.vm_pu[13] * 4e4 / 3**0.5], abs=0.6)
        assert poll("-r", "20", "-t", "4:int")[0] == pytest.approx([-1e6 * net.res_ext_grid.p_mw[0]], abs=1)
        assert poll("-r", "22", "-t", "4:float")[0] == pytest.approx([net.res_trafo.loading_percent[0]], abs=1e-3)
        assert poll("-r", "100", "-t", "4:int")[0] == [20_000]
        assert poll("-r", "14")[1] != 0 and poll("-r", "10", "5")[1] != 0


def judged(arrivals, modulus=2**32, consecutive=True, end_s=1e3):
    """For (arrival, sequence number, stamp): the numbers that are used, and the counts other than zero."""
    judge = SampleFilter(1.0, modulus, consecutive)
    used = [number for now, number, stamp in arrivals if judge.admit(Sample([], number, stamp), now) is not None]
    return used, {
        name.removesuffix("_samples"): count
        for name, count in judge.counts(end_s).items()
        if count and name != "samples"
    }


def on_time(*numbers, start_s=0.0):
    return [(start_s + 0.1 * at, number, None) for at, number in enumerate(numbers)]


@pytest.mark.parametrize(
    ("arrivals", "used", "counts"),
    [
        (on_time(5, 6, 9), [5, 6, 9], {"lost": 2}),
        (on_time(5, 7, 6, 6, 7, 8), [5, 7, 8], {"reordered": 1, "repeated": 2}),
        ([*on_time(5, 7), (2.0, 6, None)], [5, 7], {"late": 1}),
        (on_time(2**32 - 1, 1, 0), [2**32 - 1, 1], {"reordered": 1}),
        ([(0, 1, 500), (3, 2, 501), (3.1, 3, 503)], [1, 3], {"late": 1}),
        ([(0, None, 500), (0.2, None, 500.2), (0.3, None, 500.1)], [None, None], {"reordered": 1}),
        ([(0, 900, 500), (5, 0, 505), (6, 1, 506)], [900, 0, 1], {}),
        ([(0, 900, 90), (5, 0, 0.1), (5.6, 1, 0.7), (6.2, 2, 1.3), (6.8, 3, 1.9)], [900, 2, 3], {"repeated": 2}),
        ([(0, 1, 5000), (1, 2, 1401), (2, 3, 1402)], [1, 2, 3], {}),
        ([(0, 0, 500), (1, 0, 501)], [0, 0], {}),
        ([(at, at, 0.9999 * at + 1) for at in range(0, 20_000)], list(range(20_000)), {}),
    ],
    ids=[
        "a gap",
        "swapped and doubled",
        "overtaken long ago",
        "wrapping",
        "held up",
        "only stamps",
        "restart",
        "restart of the clock too",
        "clock set back",
        "no numbering",
        "slow clock",
    ],
)
def test_what_becomes_of_samples(arrivals, used, counts):
    assert judged(arrivals) == (used, counts)


def test_a_gap_is_no_loss_while_the_sample_may_still_come_or_where_the_plant_is_polled():
    assert judged(on_time(5, 7), end_s=0.5)[1] == {}
    assert judged(on_time(65_000, 200, 200, 100), 2**16, False) == ([65_000, 200], {"repeated": 1, "reordered": 1})


@pytest.mark.parametrize("seed", range(5))
def test_every_sample_is_counted_once(seed):
    rng = np.random.default_rng(seed)
    sent_s = 0.1 * np.arange(2000)
    delay_s = rng.choice([0.0, 0.25, 1.7, np.inf], len(sent_s), p=[0.7, 0.1, 0.1, 0.1])
    delay_s[[0, -1]] = 0.0
    arrived_s = sent_s + delay_s
    order = [at for at in np.argsort(arrived_s).tolist() if np.isfinite(arrived_s[at])]
    used, counts = judged([(arrived_s[at], at, 77 + sent_s[at]) for at in order])
    overtaken = np.minimum.accumulate(arrived_s[::-1])[::-1] < arrived_s
    assert used == np.flatnonzero((delay_s < 1) & ~overtaken).tolist()
    expected = {"lost": np.isinf(delay_s), "late": delay_s == 1.7, "reordered": (delay_s < 1) & overtaken}
    assert counts == {name: which.sum() for name, which in expected.items()}
