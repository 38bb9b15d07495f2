"""Puts an engine together: the study, the source, the ports and the output folder.

Whatever can be refused is checked before the kernels are loaded, so a mistake shows at once.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

from threadpoolctl import threadpool_limits

from rt.acquire.formats.bids import bold_runs, field_map_folders, is_dataset, only_run
from rt.acquire.formats.echo_files import one_for_each_run
from rt.acquire.sources.files import INCOMING_FOLDER
from rt.acquire.sources.live import LiveFiles
from rt.acquire.sources.watcher import FolderWatcher
from rt.acquire.structural import read_t1
from rt.core.alarm import Alarm
from rt.core.errors import RtfmriError, SettingsError
from rt.deliver.record.folders import check_writable
from rt.deliver.record.reader import is_run_folder
from rt.deliver.sinks import Run, Sink
from rt.deliver.stream.commands import Commands
from rt.engine.day import Day, LiveDay, ReplayDay, ReplayedSession
from rt.engine.fields import FieldService
from rt.engine.keeper import SettingsFile, StudyKeeper
from rt.engine.memory import DayMemory
from rt.engine.owner.people import People
from rt.engine.past import has_runs, read_past
from rt.engine.session.conductor import Conductor
from rt.engine.session.folders import spelled
from rt.engine.session.roll import Roll
from rt.engine.signals import stopping_on_signals
from rt.engine.site import Site
from rt.engine.studies import named, stored_run
from rt.study.config import Settings
from rt.study.config.runs import all_columns, all_outlets, settings_by_entry

if TYPE_CHECKING:
    from rt.deliver.stream.server import StreamServer
    from rt.engine.loop import Loop


class Engine:
    """Made by `Engine.live` or `Engine.replay`, and good for one `run`.

    `places` are where the scanner's files lie, in case a T1 is among them.
    """

    def __init__(
        self,
        day: Day,
        settings: Settings,
        places: list[Path],
        resources: contextlib.ExitStack,
        once: bool = False,
    ) -> None:
        self.listening: dict[str, str] = {}
        self._day = day
        self._settings = settings
        self._places = places
        self._resources = resources
        self._once = once
        self._stream: StreamServer | None = None
        self._loop: Loop | None = None
        self._sinks: list[Sink] = []
        self._site = Site(None, None, self.listening)
        self._is_stopping = False

    @classmethod
    def live(
        cls,
        watch: str | Path | None,
        out: str | Path,
        settings: Settings | None = None,
        once: bool = False,
        file: SettingsFile | None = None,
        participant: str | None = None,
    ) -> Self:
        """Watch a folder, and receive on the ports that the settings name.

        The settings are made again from their `file`, if they have one, whenever it changes.
        """
        settings, out, folder = settings or Settings(), Path(out), Path(watch) if watch else None
        wanted, incoming = settings.input, out / INCOMING_FOLDER
        code = "" if participant is None else spelled(participant, out)
        with _kept_on_success() as resources:
            keeper = resources.enter_context(contextlib.closing(StudyKeeper(settings, file)))
            if folder is None and not wanted.receivers:
                raise SettingsError(
                    "Give a folder with --watch, or set input.dicom, vsend, fieldtrip or mrd."
                )
            if folder and os.path.isfile(folder):  # noqa: PTH113 - a share may err for now
                raise SettingsError(f"{watch} is a file. Watch a folder, or use rtfmri replay.")
            check_writable(out)
            memory = DayMemory(out, has_runs(out))
            roll = Roll(out, code, memory.people, 3600 * settings.session.visit_gap_h)
            roll.start_over_if_done(settings.run)
            past = read_past(out, keeper.edition.studies, roll.visit.code)
            files = LiveFiles(wanted, memory.salt)
            conductor = resources.enter_context(
                contextlib.closing(Conductor(keeper, roll, files.wake))
            )
            places = list(filter(None, [folder, incoming]))
            fields = resources.enter_context(contextlib.closing(FieldService(places, True)))
            day = LiveDay(files, conductor, memory, past, fields)
            engine = cls(day, settings, places, resources, once)
            engine._sinks.append(conductor)
            engine._site = Site(folder, file, engine.listening)
            if folder:
                handlers = (files.notify, files.notify_earlier, files.alarm)
                watcher = FolderWatcher(folder, wanted.watch == "auto", *handlers, out)
                resources.callback(watcher.close)
                files.earlier.extend(watcher.earlier)
                engine._site.watcher = watcher
            if wanted.receivers:
                from rt.acquire.receivers.opening import open_receivers

                engine.listening |= open_receivers(wanted, incoming, files, resources)
            engine._open_stream()
            roll.save()
            # Last, as an engine that cannot start changes nothing.
            resources.callback(memory.close)
            resources.callback(roll.close)
        return engine

    @classmethod
    def replay(
        cls,
        source: str | Path,
        out: str | Path,
        settings: Settings | None = None,
        publish: bool = False,
        name: str | None = None,
        participant: str | None = None,
    ) -> Self:
        """Analyse stored files. A run folder brings its own settings, unless others are given.

        `name` is the study's, unless its settings say.
        """
        path, out = Path(source), Path(out)
        if not path.exists():
            raise SettingsError(f"{path} does not exist.")
        if is_dataset(path):
            path = only_run(path, one_for_each_run(bold_runs(path), (settings or Settings()).input))
        if participant is not None and is_run_folder(path):
            raise SettingsError("A run folder replays alone. --participant is for scanner files.")
        is_a_session = participant is not None or bool(settings and settings.run)
        with _kept_on_success() as resources:
            fields = FieldService([path, *field_map_folders(path)], is_live=False)
            resources.callback(fields.close)
            if is_a_session and not is_run_folder(path):
                settings = named(settings or Settings(), name)
                keeper = resources.enter_context(contextlib.closing(StudyKeeper(settings, None)))
                code = "" if participant is None else spelled(participant, out)
                check_writable(out)
                roll = Roll(out, code, People(), 3600 * settings.session.visit_gap_h, is_live=False)
                roll.start_over_if_done(settings.run)
                conductor = Conductor(keeper, roll, lambda: None)
                resources.callback(conductor.close)
                engine = cls(ReplayedSession(path, conductor, fields), settings, [path], resources)
                engine._sinks.append(conductor)
            else:
                prepared, items = stored_run(path, out, settings, name)
                resources.callback((study := prepared.study).close)
                if isinstance(t1 := study.settings.anatomy.t1, Path) and not study.fit:
                    read_t1(t1)
                check_writable(out)
                engine = cls(ReplayDay(items, prepared, fields), study.settings, [path], resources)
            if publish:
                engine._open_stream()
        return engine

    def run(self, sinks: Sequence[Sink] = ()) -> list[Path]:
        """Return the run folders. Ctrl-C saves the run and then raises KeyboardInterrupt."""
        explainer, settings, day = _Explainer(), self._settings, self._day
        with stopping_on_signals(self.stop) as signals, self._resources:
            from rt.engine.anatomy import AnatomyService
            from rt.engine.loop import Loop  # this is what compiles or loads the kernels

            if any(each.model.method == "cca" for each in settings_by_entry(settings).values()):
                import rt.analyse.models.cca  # noqa: F401
            # The matrices are small, and with one thread no result depends on how many there are.
            self._resources.enter_context(threadpool_limits(1))
            if day.is_live:
                from rt.engine.warming import warm_up

                warm_up()
            streamed = self._stream.sinks if self._stream else []
            anatomy = AnatomyService(self._places)
            sinks = [*streamed, *self._sinks, *sinks, explainer]
            self._loop = loop = Loop(day, anatomy, sinks, self._once)
            if self._stream:
                events = loop.events
                desk = day.desk if isinstance(day, LiveDay) else None
                self._stream.obey(
                    Commands(
                        events.meet,
                        events.add,
                        day.end_run,
                        self.stop,
                        self._site.describe,
                        desk,
                        loop.physio.add,
                    )
                )
            if self._is_stopping:
                loop.stop()
            folders = loop.run()
            if self._stream and day.is_live and not self._is_stopping:
                self._stream.linger()
        if signals:
            raise KeyboardInterrupt
        if not folders and not self._is_stopping:
            raise RtfmriError(f"No BOLD run was found. {explainer.first_reason}".strip())
        return folders

    def stop(self) -> None:
        """From any thread: save the run as interrupted, and return from `run`."""
        self._is_stopping = True
        if self._loop:
            self._loop.stop()

    def stop_after_run(self) -> None:
        """From any thread: return from `run` once a run has ended."""
        if self._loop:
            self._loop.once = True

    def close(self) -> None:
        """Release the ports of an engine that will not be run."""
        self._resources.close()

    def _open_stream(self) -> None:
        from rt.deliver.outlets.opening import open_outlet
        from rt.deliver.stream.server import StreamServer

        settings = self._settings
        self._stream = stream = StreamServer(settings.stream, self._report)
        self._resources.callback(stream.close)
        self.listening |= {"publish": stream.publish_address, "control": stream.control_address}
        for number, (each, silent_in) in enumerate(all_outlets(settings).items(), start=1):
            outlet = open_outlet(each, all_columns(settings), self._report)
            outlet.silent_in = silent_in
            runs = [run for run in settings_by_entry(settings).values() if each in run.outlet]
            outlet.expect(runs[0] if runs else settings)
            self._resources.callback(outlet.close)
            self._sinks.append(outlet)
            is_second = each.protocol in self.listening
            self.listening[each.protocol + f" {number}" * is_second] = outlet.address

    def _report(self, alarm: Alarm) -> None:
        if self._loop:
            self._loop.report(alarm)


@contextlib.contextmanager
def _kept_on_success() -> Iterator[contextlib.ExitStack]:
    resources = contextlib.ExitStack()
    try:
        yield resources
    except BaseException:
        resources.close()
        raise


class _Explainer(Sink):
    """Remembers why input was not used, in case none is."""

    def __init__(self) -> None:
        self.first_reason = ""
        self._is_about_a_series = False

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        is_telling = alarm.code != "file_skipped"
        if not self.first_reason or (is_telling and not self._is_about_a_series):
            self.first_reason, self._is_about_a_series = alarm.message, is_telling
