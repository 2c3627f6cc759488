"""A group of agents as a mosaik simulator."""

from typing import Any

from controllers.fleets.registry import parse_state
from controllers.mpc.groups.gateway import Gateway
from controllers.mpc.groups.side_connection import GatewayServer
from grid_models.errors import InputError
from grid_models.messages.census import Census
from grid_models.tables.table import Duration, Table, Text
from mosaik_adapters.addresses import LOOPBACK
from mosaik_adapters.simulator import NOT_PLANNED, Inputs, Simulator, model, received


class GroupParams(Table):
    name: Text | None = None
    step: Duration | None = None
    listen: Text = LOOPBACK


class GroupSimulator(Simulator):
    """Runs the `admm` agents of the fleets that are connected to it, so that the controller never gets their states.

    It takes no arguments. It steps twice at each control step: for the states, and once the controller has `planned`,
    for the set-points. So start it and the controller, and nothing else, within `with world.group():`. See
    docs/transports.md.
    """

    def __init__(self) -> None:
        group = model(GroupParams.model_fields, ["state", "planned"], ["census", "set_points"])
        super().__init__({"Group": group | {"trigger": ["planned"], "non-persistent": []}})
        self.meta["type"] = "hybrid"
        self._server: GatewayServer | None = None
        self._outputs: dict[str, Any] = {}
        self._step: int | None = None

    def create(self, num: int, model: str, prepared: Gateway | None = None, **params: Any) -> list[Any]:  # type: ignore[override]
        """Create the group.

        Args:
            num: Must be 1.
            model: "Group".
            prepared: For scenario runs alone: a gateway to groups behind a transport.
            **params: `name`, by default the simulator's id. `step`, as in "15min", if the controller has a `step` of
                its own. `listen`, the host name or IPv4 address at which it takes the controller's calls, by default
                loopback.
        """
        self.only_one(num, model, self._server is not None)
        given = GroupParams.parse(params, f"{self.sid}: ")
        self.step_every(given.step or self.time.step)
        self._gateway = prepared or Gateway(None, given.name or self.sid)
        try:
            self._server = GatewayServer(self._gateway, given.listen)
        except (OSError, TypeError) as error:
            raise InputError(
                f"{self.sid}: listen: {given.listen} cannot be listened on ({error}). Give a host name or an IPv4 "
                "address of this machine, without a port."
            ) from None
        return [{"eid": "Group", "type": model}]

    def advance(self, step: int, inputs: Inputs) -> None:
        assert self._server is not None
        with self._server.lock:
            if step == self._step:
                set_points = self._gateway.hand_out()[0]
                self._outputs["set_points"] = {fleet: message.plain() for fleet, message in set_points.items()}
                return
            self._step = step
            messages = sorted(received(inputs, "Group", "state").items())
            states = {sender: parse_state(message, sender, first=not step) for sender, message in messages}
            census = Census(
                start_s=self.timeline.start.timestamp() + step * self.timeline.step_s,
                step_s=self.timeline.step_s,
                address=self._server.address,
                key=self._server.key,
                fleets=self._gateway.take(states),
            )
            self._outputs = {"census": census.plain(), "set_points": NOT_PLANNED}

    def output(self, entity: str, attribute: str) -> Any:
        return self._outputs[attribute] if attribute in self._outputs else super().output(entity, attribute)

    def finalize(self) -> None:
        if self._server is not None:
            self._server.close()
            self._server = None
            if self._gateway.transport is not None:
                self._gateway.transport.close()
