"""The thresholds on size, each with its reason. tests/design/test_sizes.py tries both sides.

Read them as ``sizes.TALL``, so that a test can move them.
"""

# Ramps. A figure moves smoothly from one end to the other.
FIXED_EFFECT_UNITS = (4, 16)  # Units, for a group's own level not to follow any one of them.
OWN_SHARE = (20, 100)  # Units, for a ratio of their weights to have little bias.
WIDE_TERM = (5, 20)  # Columns, for a unit's part in its own delta to add up to a bias.
WIDE_MODEL = 10  # Slopes, from which a default model is regularised where its rows are few.

# Strata, with several arms.
OWN_EFFECTS = 50  # Units, for a stratum to have a term in the first stage and the effects.
MOST_OWN_EFFECTS = 50  # It must also hold one in so many of all units, which limits the terms.

# Folds.
SMALL_STRATUM = 40  # Units. A smaller stratum stays whole, or folds would leave it one arm.
FEWEST_FOLD_GROUPS = 30  # With fewer, whole strata would make the folds too uneven.

# Speed and memory. These change no figure.
MOST_HELD = 500_000  # With more rows, bases and fitted values are computed as they are read.
BLOCK = 16_000  # Rows whose arithmetic stays in the cache, and is work enough for a thread.
MEANS_AT_ONCE = 12  # Estimates that share their walks over the rows. A summary has no more.
MOST_PAIRED = 24  # Columns, for all the products of their pairs to be worth making.
WIDE = 60  # Columns, from which sparse products are the faster.
STATSMODELS_ROWS = 75_000  # With more, statsmodels refits a regression only when asked.
STATSMODELS_WORK = 2e8  # The same, for rows times the square of the columns.
WARM_START_ROWS = 50_000  # With more, a classifier starts from its solution on a tenth of them.

# Tall data. Given the terms, these move a figure by hundredths of its error, or a rule's by noise.
TALL = 75_000  # With more rows, work is arranged to save passes and memory.
COUNTED_ROWS = 10_000  # With fewer, looking for identical rows takes more time than it saves.
MOST_PATTERNS, LEAST_SAVING = 20_000, 4  # For identical rows to be worth fitting as counts.
ROWS_PER_ROOT = 100  # Times the root of all rows: those that are searched, tested and started from.
MOST_CUTS = 4_096  # The places in a covariate at which a step is tried.
MOST_REPEATED = 2_000_000  # With counts=, the people that a median or a knot is taken from.
SMALL_STUDY = 10_000  # With more rows, splits into folds differ less, and fewer are tried.

# The rows that a choice is made on. Every estimate and rule still uses all of them.
SIZING_ROWS = 30_000  # How the scores' noise varies; and the safety net, on counted rows.
SHAPING_ROWS = 2_000  # A kernel's components, and the shape of the effect's plot.
SEARCH_ROWS = 5_000  # A line's start.
TUNING_ROWS = 10_000  # A classifier's settings.
FITTING_ROWS = 20_000  # With adaptive=False, the regression that lessens the scores' noise.

# Dask frames.
LEAST_DRAWN = 250_000  # The rows on which codings and terms are chosen, and a rule is learned.
BUCKETS = 10_000  # Groups of units whose sums give the errors, to within 0.7%.
DRAWN_CLUSTERS = 1_000  # That a rule is learned from, if they are no more than half of all.

# How much shape a rule may have, where more would be slow or could not be measured.
ROWS_PER_CURVE = (0, 30, 150)  # For each tier of a curve, from smooth to rough.
WIDEST_IN_A_SURFACE = 8  # Columns of one term.
THOROUGH_ROWS = 5_000  # From here, a Gaussian rule tries a surface in its likeliest covariates.
EXACT_ROWS = 1_000  # With more, one kernel is approximated on landmarks.
MOST_FOR_PRODUCTS, MOST_COLUMNS = 12, 150  # Columns of the regression for adaptive=False.
BINS = 256  # The cuts that a tree tries on the scores. Each row's bin must fit in a byte.
SMOOTH_BINS = 64  # The cuts on their smooth fit.
MOST_LEVELS_FOR_SUBSETS, MOST_SINGLE_LEVELS = 8, 127  # For a tree to try every subset, or level.
