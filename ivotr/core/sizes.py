"""The thresholds on size, each with its reason. tests/design/test_sizes.py tries both sides.

Read them as ``sizes.TALL``, so that a test can move them.
"""

# Ramps. A figure moves smoothly from one end to the other.
OWN_LEVEL = (4, 16)  # Units, for a group's own level not to follow any one of them.
OWN_SHARE = (20, 100)  # Units in an arm, for a ratio of their weights to have little bias.
WIDE_TERM = (5, 20)  # Columns, for a unit's part in its own delta to add up to a bias.

# Folds.
SMALL_STRATUM = 40  # Units. A smaller stratum stays whole, or folds would leave it one arm.
FEWEST_LOTS = 30  # With fewer, whole strata would make the folds too uneven.

# Speed and memory.
TALL = 75_000  # With more rows, work is arranged to save passes and memory.
MOST_HELD = 500_000  # With more rows, fitted values are computed whenever they are read.
WIDE = 60  # Columns, from which sparse products are the faster.
COUNTED_ROWS = 10_000  # With fewer, looking for identical rows takes more time than it saves.
STATSMODELS_ROWS = 100_000  # With more, statsmodels refits a regression only when asked.
STATSMODELS_WORK = 2e8  # The same, for rows times the square of the columns.
