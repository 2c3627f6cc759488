"""The keys of `[communication]` that say where the agents run."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from controllers.communication.transport.groups import NAME, Grouping, Groups
from controllers.communication.transport.loopback import is_loopback
from controllers.communication.transport.transport import Carrier
from grid_models.errors import InputError
from grid_models.tables.table import File, Lowered, Seconds, Table, Text

if TYPE_CHECKING:
    from distributed import Client

    from grid_models.power_flow import Network
    from grid_models.sites.sites import Sites

PASSWORD = "GRIDLOOP_MQTT_PASSWORD"
"""The environment variable. A scenario is copied into its results, so it holds no password."""


class Broker(NamedTuple):
    host: str
    port: int
    tls: bool

    @classmethod
    def at(cls, address: str) -> "Broker":
        form = r"(?:(mqtts?)://)?(?:\[([0-9a-fA-F:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*))(?::([0-9]{1,5}))?"
        found = re.fullmatch(form, address)
        if not found or not 0 < int(found[4] or 1) < 2**16 or (found[3] or "").isdecimal():
            raise ValueError(f'write "127.0.0.1:1883", or "mqtts://HOST:8883" for TLS. A password goes in {PASSWORD}')
        tls = found[1] == "mqtts"
        return cls(found[2] or found[3], int(found[4] or (8883 if tls else 1883)), tls)

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)


def _address(address: str) -> str:
    Broker.at(address)
    return address


class TransportTable(Table):
    transport: Annotated[Literal["simulated", "processes", "mqtt", "dask"], Lowered] = "simulated"
    groups: Groups = "feeder"
    timeout: Annotated[Seconds, Field(ge=1, le=3600)] = 10.0
    join_timeout: Annotated[Seconds, Field(ge=0, le=86_400)] = 60.0
    broker: Annotated[str, AfterValidator(_address)] | None = None
    topic: Annotated[str, Field(pattern=NAME)] = "gridloop"
    username: Text | None = None
    ca_file: File | None = None
    allow_insecure: bool = False

    @model_validator(mode="after")
    def _broker_is_safe(self) -> Self:
        if self.transport != "mqtt":
            return self
        if self.broker is None:
            raise ValueError('the transport mqtt needs a broker. Add one, as broker = "127.0.0.1:1883"')
        broker = Broker.at(self.broker)
        if self.ca_file is not None and not broker.tls:
            raise ValueError("ca_file is for TLS. Begin the broker's address with mqtts://")
        if not (broker.is_loopback or self.allow_insecure or (broker.tls and self.username)):
            raise ValueError(
                "a broker off this machine needs TLS and a password. Begin its address with mqtts:// and give a "
                "username, or set allow_insecure = true"
            )
        return self

    def transport_on(
        self,
        network: "Network",
        sites: "Sites | None" = None,
        cluster: Callable[[], AbstractContextManager["Client"]] | None = None,
    ) -> Carrier | None:
        """Not yet connected. None if the agents stay in this process.

        `cluster` opens a dask client. Given without the transport `dask`, it takes only the fleets that are divisible.
        """
        if cluster is not None:
            from controllers.communication.transport.cluster import ClusterTransport

            def for_workers(count: int) -> Grouping:
                return Grouping(self.groups if "groups" in self.model_fields_set else count, network, sites)

            return ClusterTransport(cluster, for_workers, only_divisible=self.transport != "dask")
        if self.transport == "simulated":
            return None
        grouping = Grouping(self.groups, network, sites)
        if self.transport == "processes":
            from controllers.communication.transport.processes import ProcessTransport

            return ProcessTransport(grouping, self.timeout, self.join_timeout)
        require_mqtt()
        from controllers.communication.transport.mqtt import MqttTransport

        return MqttTransport(grouping, self)


def require_mqtt() -> None:
    if find_spec("paho") is None or find_spec("cryptography") is None:
        raise InputError("communication.transport: mqtt needs an extra. Install it with: pip install 'gridloop[mqtt]'")
