"""A signal of one's own: the mean of the region's most active voxels, in percent.

[[feedback]]
name = "peak"
kind = "plugin"
plugin = "peak_signal.py:PeakSignal"
roi = "v1.nii.gz"
options = { share = 0.25 }
"""

import numpy as np


class PeakSignal:
    def __init__(self, share=0.25):
        self.share = share
        self.baseline_sum, self.n_baseline = 0.0, 0

    def update(self, volume):
        if volume.is_baseline:
            self.baseline_sum = self.baseline_sum + volume.roi.astype(float)
            self.n_baseline += 1
        if not self.n_baseline:
            return None
        percent = 100 * (volume.roi * self.n_baseline / self.baseline_sum - 1)
        return percent[percent >= np.quantile(percent, 1 - self.share)].mean()
