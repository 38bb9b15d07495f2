"""Volume in, Result out. Importing it loads the kernels."""

from rt.pipeline.steps import Pipeline

__all__ = ["Pipeline"]
