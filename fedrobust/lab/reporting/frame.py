"""A sweep's results as a data frame."""

from pathlib import Path
from typing import Any

from fedrobust.lab.sweeps.outcomes import Folder


def results_frame(path: Path, *, final: bool) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("a data frame needs pandas; run `pip install pandas`") from error

    folder = Folder(path)
    rows = []
    for outcome in filter(None, map(folder.load, folder.index().runs)):
        own = outcome._rows()
        rows += [row | outcome.options for row in (own[-1:] if final else own)]
    return pd.DataFrame(rows)
