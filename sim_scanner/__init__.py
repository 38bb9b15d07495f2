"""A scanner to practise with: `Scanner` plays a `Phantom` or stored images at their own pace."""

from sim_scanner.phantom import Phantom
from sim_scanner.scanner import Scanner

__all__ = ["Phantom", "Scanner"]
