"""A brain-computer interface that answers yes or no, from a decoder's probability.

The participant does one mental task for yes and another for no. Evidence is summed over each trial.
On the phantom, whose blocks take turns, the answers should too:

    rtfmri demo --headless --out training
    rtfmri train training/run-01 --out decoder.npz
    rtfmri demo --set feedback.yes.kind=decoder --set feedback.yes.decoder=decoder.npz
    python examples/two_class_bci.py
"""

import argparse
import math

from rt.client import Client

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("addresses", nargs="*", help="stream.publish and stream.control")
parser.add_argument("--signal", default="yes")
parser.add_argument("--trials", type=int, default=8)
parser.add_argument("--first", type=int, default=6, help="the volume at which trial 1 starts")
parser.add_argument("--every", type=int, default=14, help="volumes from one trial to the next")
parser.add_argument("--length", type=int, default=8, help="volumes in a trial")
parser.add_argument("--delay", type=int, default=3, help="volumes by which the signal lags")
parser.add_argument("--sure", type=float, default=0.7, help="below this, there is no answer")
options = parser.parse_args()

with Client(*options.addresses) as engine:
    engine.wait_until_ready()
    print("Waiting for the scanner.", flush=True)
    engine.wait_for_feedback(0)
    for trial in range(options.trials):
        start = options.first + trial * options.every + options.delay
        log_odds = []
        for index in range(start, start + options.length):
            p = engine.wait_for_feedback(index, timeout_s=60)[options.signal]
            if p is not None:  # a lost or censored volume gives no evidence
                log_odds.append(math.log((p + 1e-6) / (1 - p + 1e-6)))
        # The mean, not the sum: neighbouring volumes are far from independent.
        p_yes = 1 / (1 + math.exp(-sum(log_odds) / max(len(log_odds), 1)))
        answer = "yes" if p_yes > options.sure else "no" if 1 - p_yes > options.sure else "unsure"
        print(f"Trial {trial + 1}: {answer} ({p_yes:.0%} yes)", flush=True)
