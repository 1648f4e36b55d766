"""Four classic instrumental-variable data sets, shipped with the package."""

from importlib import resources

import pandas as pd

__all__ = ["angrist_evans", "card", "pension_401k", "vitamin_a"]


def _read(name: str) -> pd.DataFrame:
    with resources.as_file(resources.files("ivotr_data") / name) as path:
        return pd.read_csv(path)


def angrist_evans() -> pd.DataFrame:
    """Load 31,857 Black or Hispanic mothers of two or more children (Angrist and Evans 1998).

    Returns
    -------
    DataFrame
        ``y`` (worked last year), ``kids3`` (has a third child), ``samesex`` (the first two
        children share a sex), ``age``, ``educ``, ``agefstm`` (age at first birth), ``black``,
        ``hispan``, ``nonmomi`` (others' income, $1,000), ``weeks`` and ``hours`` worked.

    Examples
    --------
    >>> ivotr.datasets.angrist_evans().shape
    (31857, 11)
    """
    return _read("angrist_evans.csv.gz")


def pension_401k() -> pd.DataFrame:
    """Load 9,275 US households and their retirement saving (Abadie 2003).

    Returns
    -------
    DataFrame
        ``nettfa`` (net financial assets, $1,000), ``p401k`` (has a 401(k)), ``e401k`` (is
        eligible for one), ``inc`` (income, $1,000), ``age``, ``marr``, ``male``, ``fsize``,
        ``pira`` (has an IRA), ``incsq`` and ``agesq``.

    Examples
    --------
    >>> ivotr.datasets.pension_401k().shape
    (9275, 11)
    """
    return _read("pension_401k.csv.gz")


def card() -> pd.DataFrame:
    """Load 3,010 young men, with missing values and survey weights (Card 1995).

    Returns
    -------
    DataFrame
        ``lwage`` (log wage), ``college`` (over 12 years of schooling), ``nearc4`` (grew up near
        a four-year college), ``weight``, and the study's other columns.

    Examples
    --------
    >>> ivotr.datasets.card().shape
    (3010, 35)
    """
    return _read("card.csv.gz")


def vitamin_a() -> pd.DataFrame:
    """Load a vitamin A trial of 23,682 children (Sommer and Zeger 1991).

    Returns
    -------
    DataFrame
        ``z`` (assigned to vitamin A), ``a`` (received it) and ``y`` (survived).

    Examples
    --------
    >>> ivotr.datasets.vitamin_a().shape
    (23682, 3)
    """
    return _read("vitamin_a.csv.gz")
