"""The results folder as a mosaik simulator."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from controllers.mpc.report import StepReport
from grid_models.errors import InputError
from grid_models.messages.measurements import GridResults
from grid_models.messages.record import FleetRecord
from grid_models.rolling import Paged, Rolling
from grid_models.sites.sites import Sites
from grid_models.sites.table import SiteTable
from grid_models.tables.grid import LoadTable
from grid_models.tables.series import PriceTable
from mosaik_adapters.recording.bills import Billing
from mosaik_adapters.recording.folder import check_folder, claim_folder
from mosaik_adapters.recording.foreign import MODELS, TOTALS, ForeignEntities
from mosaik_adapters.recording.lock import locked, require_free
from mosaik_adapters.recording.phases import PhaseLog
from mosaik_adapters.recording.recording import Recording
from mosaik_adapters.recording.taps import TapLog
from mosaik_adapters.simulator import Simulator, model, open_grid, received


class RecorderSimulator(Simulator):
    """Steps whenever the grid or the controller does."""

    def __init__(self) -> None:
        params = ["out", "grid", "price", "overwrite", "sites", "load", "without"]
        super().__init__({"Recorder": model(params, ["measurements", "record", "report", *TOTALS]), **MODELS})
        self._foreign: ForeignEntities | None = None
        self.recording: Recording | None = None
        self._lock = ExitStack()

    def create(  # type: ignore[override]
        self,
        num: int,
        model: str,
        out: str | Path | None = None,
        grid: Any = None,
        price: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        prepared: Recording | None = None,
        sites: Sequence[Mapping[str, Any]] = (),
        load: Mapping[str, Any] | None = None,
        without: Mapping[str, Sequence[int]] | None = None,
        **params: Any,
    ) -> list[Any]:
        """Create the recorder, which writes a results folder.

        Args:
            num: The number of entities, which must be 1.
            model: "Recorder", and after it "Meter" or "Device" for the entities of other simulators.
            out: The folder for the results.
            grid: The grid's source, or the keys of `[grid]`, whose limits decide what counts as a violation.
            price: The keys of `[price]`, in currency per MWh.
            overwrite: Whether to replace results that `out` already holds.
            prepared: For scenario runs alone: the recording, already built.
            sites: The tables `[[site]]` whose meters are read and billed.
            load: For the sites' own loads: the keys of `[load]`, as the grid has them.
            without: For the same: the grid's elements that devices stand in for, by table.
            **params: A meter takes one of `bus`, `line`, `trafo` and `trafo3w`, a label of that table. A device takes
                `name`, `bus` and `kind`.
        """
        if model in MODELS:
            if self._foreign is None:
                raise InputError(f"{self.sid}: create the Recorder first, then each {model}.")
            return [self._foreign.create(model, params) for _ in range(num)]
        self.only_one(num, model, self.recording is not None)
        if prepared is None:
            if out is None:
                raise InputError(f"{self.sid}: out is missing. Name a folder for the results.")
            opened, table = open_grid(grid, self.seed)
            self._foreign = ForeignEntities(opened, self.sid)
            notes = list[str]()
            play = PriceTable.parse(price, "price").playback(self.timeline)
            Rolling(play, self.timeline, 0).check(self.timeline, notes)
            prices = Paged(play, self.timeline)
            billed = None
            if sites:
                tables = [SiteTable.parse(site, "sites") for site in sites]
                billed = Sites(tables, opened, LoadTable.parse(load, "load"), without, None, self.timeline, 0)
                billed.check(notes)
            require_free(Path(out))
            check_folder(Path(out), overwrite)
            self._lock.enter_context(locked(Path(out)))
            claim_folder(Path(out), overwrite)
            opened.to_json(Path(out) / "network.json")
            facts = {"seed": self.seed, "notes": opened.notes_for(table.control_mode) + notes}
            facts["balanced_equivalent"] = opened.is_balanced_equivalent
            taps = TapLog(opened.controls, table)
            prepared = Recording(
                Path(out),
                self.timeline,
                opened.network(),
                table.operating_limits,
                prices,
                facts,
                taps=taps,
                phases=PhaseLog.of(opened),
                billing=None if billed is None else Billing(billed, self.timeline.hours),
            )
            prepared.name_buses = opened.name_buses
        self.recording = prepared
        return [{"eid": "Recorder", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        assert self.recording is not None
        due = [(time // self.ticks + 1) * self.ticks]
        for sender, message in received(inputs, "Recorder", "report").items():
            report = StepReport.parse(message, sender)
            if round(report.start_s / self.time_resolution) == time:
                self.recording.add_report(report)
            due.append(round((report.start_s + report.step_s) / self.time_resolution))
        if time % self.ticks == 0:
            super().step(time, inputs, max_advance)
        return min(tick for tick in due if tick > time)

    def advance(self, step: int, inputs: Any) -> None:
        assert self.recording is not None
        messages = received(inputs, "Recorder", "measurements").items()
        measurements = next((GridResults.parse(message, sender) for sender, message in messages), None)
        by_sender = sorted(received(inputs, "Recorder", "record").items())
        records = [FleetRecord.parse(message, sender) for sender, message in by_sender]
        if self._foreign is not None:
            records += self._foreign.records(inputs)
            if measurements is None and (measurements := self._foreign.measurements(inputs)) and not step:
                self.recording.facts["notes"] += self._foreign.unmetered(measurements)
        self.recording.add_interval(step, measurements, records)

    def finalize(self) -> None:
        with self._lock:
            if self.recording is not None:
                self.recording.close()
