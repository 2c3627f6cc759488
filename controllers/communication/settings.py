"""The `[communication]` table."""

from controllers.communication.channel import Channel
from controllers.knowledge import Knowledge
from grid_models.tables.table import Table
from grid_models.tables.time import TimeTable


class CommunicationTable(Table):
    def channel(self, known: Knowledge, time: TimeTable) -> Channel:
        return Channel()
