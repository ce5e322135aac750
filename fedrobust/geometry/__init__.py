"""A point cloud's inner products, computed without copying the points."""

from fedrobust.geometry.cloud import Axis, Cloud
from fedrobust.geometry.listed import ListedRows, Vector
from fedrobust.geometry.points import Points
from fedrobust.geometry.rows import Array, Rows, StackedRows

__all__ = ["Array", "Axis", "Cloud", "ListedRows", "Points", "Rows", "StackedRows", "Vector"]
