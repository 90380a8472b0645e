"""Real series in the public domain."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd


def _load_yearly(name: str) -> pd.Series:
    with (files("skid.datasets") / "data" / f"{name}.csv").open() as file:
        table = pd.read_csv(file)
    years = pd.period_range(str(table["year"].iloc[0]), periods=len(table), freq="Y", name="year")
    return pd.Series(table.iloc[:, 1].to_numpy(float), index=years, name=table.columns[1])


def load_sunspots() -> pd.Series:
    """Load the yearly sunspot numbers for 1700 to 2008.

    They come from NOAA's National Geophysical Data Center, and are in the public domain.

    Examples
    --------
    >>> from skid.datasets import load_sunspots
    >>> len(load_sunspots())
    309
    """
    return _load_yearly("sunspots")


def load_nile() -> pd.Series:
    """Load the yearly flow of the Nile at Aswan for 1871 to 1970, in 10⁸ m³.

    Its mean drops after 1898. The figures are from Cobb, "The problem of the Nile: conditional
    solution to a changepoint problem" (1978), and are in the public domain.

    Examples
    --------
    >>> from skid.datasets import load_nile
    >>> float(load_nile()["1871"])
    1120.0
    """
    return _load_yearly("nile")
