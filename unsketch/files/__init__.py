"""Measurements and tensors in files as people have them, recognised by content.

The commands and the service's upload share this one reader. docs/files.md lists what it accepts.
"""

from unsketch.files.calibrations import read_calibration
from unsketch.files.measurements import MeasurementFile, read_measurements, write_sketch
from unsketch.files.stored import ReadOptions
from unsketch.files.tensors import TensorFile, open_tensor

__all__ = [
    "MeasurementFile",
    "ReadOptions",
    "TensorFile",
    "open_tensor",
    "read_calibration",
    "read_measurements",
    "write_sketch",
]
