"""The devices of Camisa and Notarstefano's Section II as blocks. In each, `p_kw` is the power that it consumes."""

from collections.abc import Iterator
from functools import singledispatch

import numpy as np

from controllers.fleets.dispatchable.generators import GeneratorFleet
from controllers.fleets.dispatchable.loads import CurtailableLoadFleet
from controllers.fleets.fleet import Fleet, PriceContext
from controllers.fleets.storage.inverters import CURTAILMENT_PREMIUM, InverterFleet
from controllers.fleets.storage.stores import Stores
from controllers.fleets.vehicles.charging import EvFleet
from controllers.milp.block import Block
from controllers.milp.expressions import Linear
from controllers.milp.generator import add_generator
from grid_models.arrays import Floats
from grid_models.tariff import Tariff


@singledispatch
def device_blocks(fleet: Fleet, terms: PriceContext) -> Iterator[Block]:
    """A block for each device of the fleet."""
    raise TypeError(f"there is no two-stage model of {fleet.kind} devices")


def _block(name: str, least_kw: Floats, most_kw: Floats) -> tuple[Block, Linear]:
    block = Block(name)
    return block, block.variable("p_kw", len(most_kw), lower=least_kw, upper=most_kw)


@device_blocks.register
def _generators(fleet: GeneratorFleet, terms: PriceContext) -> Iterator[Block]:
    for name, unit, least_kw, most_kw in zip(fleet.names, fleet.units, fleet.least_kw, fleet.most_kw, strict=True):
        block, p_kw = _block(name, -most_kw, -least_kw)
        block.require(p_kw == -add_generator(block, unit, fleet.slots).power)
        yield block


@device_blocks.register
def _loads(fleet: CurtailableLoadFleet, terms: PriceContext) -> Iterator[Block]:
    for k, name in enumerate(fleet.names):
        block, p_kw = _block(name, fleet.least_kw[k], fleet.most_kw[k])
        block.minimise(fleet.price[k] * (fleet.demand_kw[k] - p_kw))
        yield block


@device_blocks.register
def _renewables(fleet: InverterFleet, terms: PriceContext) -> Iterator[Block]:
    """The paper's cannot be curtailed. These can, since the grid's limits may need it."""
    for name, available_kw in zip(fleet.names, fleet.available_kw, strict=True):
        block, p_kw = _block(name, -available_kw, np.zeros(fleet.slots))
        block.minimise(CURTAILMENT_PREMIUM * terms.price_level * (available_kw + p_kw))
        yield block


@device_blocks.register
def _vehicles(fleet: EvFleet, terms: PriceContext) -> Iterator[Block]:
    for name, upper_kw, need in zip(fleet.names, fleet.upper_kw, fleet.need - fleet.lost, strict=True):
        block, p_kw = _block(name, np.zeros(fleet.slots), upper_kw)
        missed = block.variable("missed", upper=need)
        block.require(p_kw.sum() + missed == need)
        block.minimise(terms.shortfall_penalty * missed)
        yield block


@device_blocks.register
def _stores(fleet: Stores, terms: PriceContext) -> Iterator[Block]:
    chain = fleet.chain
    slots = fleet.slots
    for k, name in enumerate(fleet.names):
        least, most, floor, ceiling, low, high, weight = (
            np.broadcast_to(getattr(chain, key), (len(fleet), slots))[k]
            for key in ("least", "most", "floor", "ceiling", "low", "high", "weight")
        )
        block, p_kw = _block(name, least, most)
        up = block.variable("up_kw", slots, upper=most)
        down = block.variable("down_kw", slots, upper=-least)
        charging = block.variable("charging", slots, upper=1, integer=True)
        stored = block.variable("stored_kwh", slots, lower=floor, upper=ceiling)
        before = np.eye(slots, k=-1) @ stored + chain.start[k] * (np.arange(slots) == 0)
        block.require(p_kw == up - down, up <= most * charging, down <= -least * (1 - charging))
        block.require(stored == before + chain.gain_up[k] * up - chain.gain_down[k] * down)
        block.minimise(chain.wear_up[k] * up + chain.wear_down[k] * down)
        for label, side, soft, hard in (("short_kwh", -1, low, floor), ("over_kwh", 1, high, ceiling)):
            if len(due := np.flatnonzero(side * (hard - soft) > 0)):
                beyond = block.variable(label, len(due), upper=(side * (hard - soft))[due])
                block.require(side * (stored[due] - soft[due]) <= beyond)
                block.minimise(terms.shortfall_penalty * weight[due] * beyond)
        yield block


def connection_block(name: str, tariff: Tariff, hours: float, import_kw: Floats, export_kw: Floats) -> Block:
    """Its `p_kw` is the scheduled export. Only a slot in which selling earns more than buying costs needs a switch."""
    block, p_kw = _block(name, -import_kw, export_kw)
    slots = len(import_kw)
    bought = block.variable("bought_kw", slots, upper=import_kw)
    sold = block.variable("sold_kw", slots, upper=export_kw)
    block.require(p_kw == sold - bought)
    block.minimise(hours / 1e3 * (tariff.buy * bought - tariff.sell * sold))
    if len(odd := np.flatnonzero(np.broadcast_to(np.greater(tariff.sell, tariff.buy), slots))):
        buying = block.variable("buying", len(odd), upper=1, integer=True)
        block.require(bought[odd] <= import_kw[odd] * buying, sold[odd] <= export_kw[odd] * (1 - buying))
    return block


def recourse_block(name: str, tariff: Tariff, hours: float, scenarios: int, slots: int) -> Block:
    """The second stage of (16), for equally likely scenarios. It contributes to the rows `balance`."""
    block = Block(name)
    shortage, surplus = (block.variable(side, (scenarios, slots)) for side in ("shortage_kw", "surplus_kw"))
    for amount, price in ((shortage, tariff.shortage), (surplus, tariff.surplus)):
        block.minimise(np.full((scenarios, slots), price * hours / 1e3 / scenarios) * amount)
    block.contribute("balance", surplus - shortage)
    return block


def join_balance(block: Block, scenarios: int) -> None:
    """The first stage is the same in every scenario."""
    block.contribute("balance", block["p_kw"][np.tile(np.arange(len(block["p_kw"])), scenarios)])
