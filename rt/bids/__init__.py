"""The Brain Imaging Data Structure: reading runs from a data set, and exporting to one."""
