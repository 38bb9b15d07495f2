"""Bytes to voxels and geometry. The format is told from a file's content."""

from rt.formats.detect import companions, read_parts
from rt.formats.part import BadFile, IncompleteFile, NotAnImage, Part

__all__ = ["BadFile", "IncompleteFile", "NotAnImage", "Part", "companions", "read_parts"]
