"""Print each volume's feedback as it comes. It needs only pyzmq and rt/client.py.

rtfmri demo --config configs/neurofeedback.toml
python examples/plain_loop.py
"""

import argparse

from rt.client import Client

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("addresses", nargs="*", help="stream.publish and stream.control")
parser.add_argument("--volumes", type=int, default=120)
options = parser.parse_args()

with Client(*options.addresses) as engine:
    engine.wait_until_ready()
    print("Waiting for the scanner.", flush=True)
    for index in range(options.volumes):
        # The first volume may be a long time coming; after it, silence means trouble.
        values = engine.wait_for_feedback(index, timeout_s=30 if index else None)
        shown = (f"{name} {'-' if v is None else f'{v:.2f}'}" for name, v in values.items())
        print(index, *shown, sep="  ", flush=True)
