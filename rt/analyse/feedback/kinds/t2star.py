"""A region's change of T2* from baseline, in percent.

It is a percent change in all but its samples, whose values are T2* and not intensity.
"""

from rt.analyse.feedback.kinds.percent_change import Signal, by_trial

__all__ = ["Signal", "by_trial"]
