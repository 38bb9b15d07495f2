import contextlib
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from rt.cli import processes
from rt.cli.options import Config, Events, Headless, Out, Overrides, Speed, check_speed
from rt.core.errors import RtfmriError
from rt.core.network.serving import listen

if TYPE_CHECKING:
    from rt.study.config import Settings


def demo(
    headless: Headless = False,
    speed: Speed = 4.0,
    out: Out = Path("rtfmri-demo"),
    config: Config = None,
    events: Events = None,
    overrides: Overrides = None,
) -> None:
    """Run the simulator, the engine and the dashboard together on a built-in phantom."""
    from rt.cli.console import run_in_terminal
    from rt.engine.engine import Engine
    from rt.study.config import load_settings
    from rt.study.config.runs import settings_by_entry
    from sim_scanner import Phantom

    check_speed(speed)
    settings = load_settings(config, events=events, overrides=overrides or ())
    phantom = Phantom(n_volumes=settings.input.volumes or Phantom.n_volumes)
    with contextlib.ExitStack() as stack:
        scanner_folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtfmri-")))
        phantom.write_events(scanner_folder / "events.tsv")
        first = next(iter(settings_by_entry(settings).values())).model
        has_design = first.events or first.blocks
        settings = load_settings(
            events=None if has_design else scanner_folder / "events.tsv",
            overrides=[f"input.volumes={phantom.n_volumes}", *_free_ports(settings)],
            base=settings,
        )
        # With a window, the engine stays until it is closed, to answer its clicks.
        is_alone = headless or not processes.has_display()
        engine = Engine.live(scanner_folder, out, settings, once=is_alone)
        print("Starting. The first start compiles the kernels, which takes a moment.", flush=True)
        dashboard = processes.start_dashboard(
            engine.listening["publish"], settings.stream.keys, headless
        )
        stack.callback(processes.end, dashboard)
        failed = threading.Event()

        def supervise(scanner: "subprocess.Popen[bytes]") -> None:
            if scanner.wait() > 0:
                failed.set()
                engine.stop()
            elif dashboard and dashboard.wait():
                engine.stop_after_run()  # the window could not open

        def wait_for_window() -> None:
            if dashboard and dashboard.wait() == 0:
                engine.stop()

        def start_scanning() -> None:
            options = ("--to", scanner_folder, "--speed", speed, "--volumes", phantom.n_volumes)
            scanner = processes.start("simulate", "phantom", *options, is_quiet=True)
            stack.callback(processes.end, scanner)
            threading.Thread(target=supervise, args=(scanner,), daemon=True).start()
            threading.Thread(target=wait_for_window, daemon=True).start()

        ready = "Scanning a phantom that looks at a screen and moves its left hand."
        run_in_terminal(
            engine, ready + " Close the window to stop." * (not is_alone), start_scanning
        )
        if failed.is_set():
            raise RtfmriError("The simulator failed.")
    print(f"The results are in {out.absolute()}")


def _free_ports(settings: "Settings") -> list[str]:
    """The demo steps aside if a real engine has the usual ports."""
    overrides = []
    for name in {"publish", "control"} - settings.stream.model_fields_set:
        try:
            listen(("127.0.0.1", int(getattr(settings.stream, name).split(":")[-1]))).close()
        except OSError:
            overrides.append(f"stream.{name}=tcp://127.0.0.1:*")
    return overrides
