"""Data sets: bundled, synthetic, and users' own; and ways to share them among clients."""

from fedrobust.lab.data.loading import from_path as from_path
from fedrobust.lab.data.samples import Data as Data
from fedrobust.lab.data.samples import Samples as Samples
