"""The controller's links to the simulators of groups."""

from collections.abc import Collection, Mapping
from typing import Any

from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.groups.side_connection import GatewayClient
from grid_models.errors import InputError
from grid_models.messages.census import Census, FleetCensus
from grid_models.tables.table import duration_text
from mosaik_adapters.addresses import parse_address


class GroupLinks:
    """Each is opened when its group's first census comes."""

    def __init__(self) -> None:
        self._clients: dict[str, GatewayClient] = {}

    def take(
        self, messages: Mapping[str, Any], direct: Collection[str], horizon: RecedingHorizon, step: int
    ) -> dict[str, FleetCensus]:
        """The fleets in these `census` messages, which `horizon` can then reach. Others send their states `direct`."""
        fleets: dict[str, FleetCensus] = {}
        for sender, message in messages.items():
            census = Census.parse(message, sender)
            _check(census, sender, horizon, step)
            if twice := [key for key in census.fleets if key in fleets or key in direct]:
                raise InputError(f"{twice[0]}: its state goes to {sender} and elsewhere. Connect it to only one.")
            if sender not in self._clients:
                try:
                    self._clients[sender] = GatewayClient(sender, *parse_address(census.address), census.key)
                except ValueError as error:
                    raise InputError(f"{sender}: in its census message, {error}.") from None
            fleets |= census.fleets
            horizon.groups.outside |= dict.fromkeys(census.fleets, self._clients[sender])
        return fleets

    def close(self) -> None:
        while self._clients:
            self._clients.popitem()[1].close()


def _check(census: Census, sender: str, horizon: RecedingHorizon, step: int) -> None:
    settings = horizon.settings
    model = horizon.model
    if settings.method != "admm":
        raise InputError(f"{sender}: only admm plans with groups. For {settings.method}, connect the fleets directly.")
    if settings.correct_every is not None:
        raise InputError(
            f"{sender}: correct_every needs the states that this group keeps. Remove the key or the group."
        )
    if census.step_s != model.step_s:
        raise InputError(
            f'{sender}: its step is not the controller\'s. Create it with step="{duration_text(model.step_s)}".'
        )
    if abs(census.start_s - model.time_s(step)) > 1e-3:
        raise InputError(f"{sender}: its time is not the controller's. Start both with the same start and timezone.")
