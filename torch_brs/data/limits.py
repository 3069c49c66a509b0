"""The sizes beyond which a table is refused."""

MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000  #: after categories are spread into one column a level
MAX_LEVELS = 1_000  #: of a category that gets a column for each
#: In a fit with fine fields, a category with more levels gets a field in place of its columns.
MANY_LEVELS = 100
MAX_PEOPLE = 10**10  #: in a table of counts
MAX_ARMS = 20
MAX_OUTCOMES = 100
MAX_PERIODS = 1_000  #: of a panel
MAX_CELLS = 10_000  #: pairs of a cohort and a period
MAX_UNITS_IN_CELLS = 100_000_000  #: those pairs times the units
MAX_QUANTILES = 99
MAX_POINTS = 1_000  #: at which a curve is asked for
MAX_INSTRUMENTS = 50  #: counting each level of a category
MAX_EVALUATIONS = 50  #: of the regression, by a fit's functionals together
MIN_ARM = 5
#: An arm with fewer rows or clusters than this brings a warning.
FEW_UNITS = 30


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"There are {rows:,} rows and the limit is {MAX_ROWS:,}. Use a sample.")
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"There are {columns:,} columns, counting each level of a category, and the limit is "
            f"{MAX_COLUMNS:,}. Choose fewer covariates."
        )
