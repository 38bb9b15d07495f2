"""A PsychoPy task: a disc that grows with the feedback in "regulate" blocks.

The task owns the clock and tells the engine of each block, so the study needs no events file. Copy
rt/client.py beside this script if rtfmri is not installed in PsychoPy's Python.

    rtfmri run --watch scan --out results --config configs/neurofeedback.toml
    python examples/psychopy_task.py
"""

import argparse

from psychopy import core, event, visual

try:
    from rt.client import Client
except ImportError:
    from client import Client

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("addresses", nargs="*", help="stream.publish and stream.control")
parser.add_argument("--signal", default="visual", help="a feedback signal scaled to 0..1")
parser.add_argument("--trigger", default="5", help="the key that the scanner sends with a volume")
parser.add_argument("--dummies", type=int, default=0, help="triggers before the first export")
parser.add_argument("--blocks", type=int, default=6)
parser.add_argument("--block-s", type=float, default=20)
options = parser.parse_args()

with Client(*options.addresses) as engine:
    engine.wait_until_ready()
    window = visual.Window(fullscr=True, units="height", color="grey")
    disc = visual.Circle(window, radius=0.02, fillColor="orange", lineColor=None, edges=128)
    words = visual.TextStim(window, "Waiting for the scanner", height=0.05, pos=(0, -0.42))
    words.draw()
    window.flip()
    for _ in range(options.dummies + 1):
        if "escape" in event.waitKeys(keyList=[options.trigger, "escape"]):
            core.quit()
    clock, level = core.Clock(), 0.0  # onsets count from the start of the first volume

    for block in range(2 * options.blocks + 1):
        words.text = condition = "regulate" if block % 2 else "rest"
        if condition == "regulate":
            engine.send_event(condition, onset_s=clock.getTime(), duration_s=options.block_s)
        while clock.getTime() < (block + 1) * options.block_s:
            if event.getKeys(["escape"]):
                core.quit()
            latest = engine.latest()  # only the first call may wait, so no frame is dropped
            if latest and latest.values[options.signal] is not None:
                level += 0.1 * (latest.values[options.signal] - level)
            disc.radius = 0.02 + 0.3 * level * (condition == "regulate")
            disc.draw()
            words.draw()
            window.flip()
    window.close()
