"""A policy's SQL, run in real databases."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot
from hypothesis import given
from hypothesis import strategies as st

from tests import postgres
from tests.targeting.customers import NUMBER, SITE, SITES, customers, experiment, fitted
from torch_brs import Policy
from torch_brs.targeting.sql import DIALECTS

ON, OFF = {"arm": "it's on"}, {"arm": "off"}
POSTGRES_TYPES = {"f": "DOUBLE PRECISION", "M": "TIMESTAMP", "b": "BOOLEAN", "i": "INTEGER"}
PRICES = np.float32([4.99, 9.99, 10.0, 19.99])


def more_customers(n, seed):
    """With a float32 price, codes with leading zeros, and numbers and times that are text."""
    X, y, z = customers(n, seed)
    rng = np.random.default_rng(seed)
    X["price"] = rng.choice(PRICES, n)
    X["zip"] = rng.choice(["01", "1", "001"], n)
    X["visits"] = rng.choice(["2", "10", "100"], n)
    hours = pd.to_timedelta(rng.integers(100, size=n), "h")
    X["seen"] = (pd.Timestamp("2024-01-01") + hours).strftime("%Y-%m-%dT%H:%M:%S")
    return X, y, z


@pytest.fixture(scope="module")
def document():
    """A policy's, which can read every column."""
    fit = experiment(*more_customers(400, 0))
    return fit.policy(depth=0).to_dict() | {"reading": fit._record.reading}


@pytest.fixture(scope="module")
def rows():
    types = {SITE: object, "member": "boolean", "plan": "Int64"}
    table = more_customers(100, 1)[0].astype(types)
    table.loc[:3, SITE] = ["unseen", " O'HARE ", "", None]
    table.loc[4:6, ["joined", "member", "plan", "price", "zip", "visits", "seen"]] = None
    return table


def _at_most(column, thresholds):
    return st.builds(lambda x: {"column": column, "at_most": float(x)}, thresholds)


def _among(column, levels):
    return st.builds(lambda x: {"column": column, "among": x}, st.lists(st.sampled_from(levels)))


CONDITIONS = st.one_of(
    _at_most(NUMBER, st.floats(-2, 2)),
    _at_most(f"{NUMBER} (missing)", st.just(0)),
    _at_most("member", st.just(0)),
    _at_most("price", st.sampled_from([4.99, 9.99, 15])),
    _at_most("visits", st.sampled_from([2, 10])),
    _at_most("joined", st.integers(0, 600).map(lambda x: 19723 + x / 2)),
    _at_most("seen", st.integers(0, 16).map(lambda x: 19723 + x / 4)),
    _among(SITE, [*SITES, "(missing)"]),
    _among("plan", "123"),
    _among("zip", ["01", "1", "001"]),
)


@st.composite
def trees(draw):
    left, right = ({"if": draw(CONDITIONS), "then": ON, "else": OFF} for _ in range(2))
    return {"if": draw(CONDITIONS), "then": left, "else": right}


def in_sqlite(expression, rows):
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("t", database)
        return [arm for (arm,) in database.execute(f"SELECT {expression} FROM t")]


def in_duckdb(expression, rows):
    with closing(duckdb.connect()) as database:
        database.register("t", rows)
        return [arm for (arm,) in database.execute(f"SELECT {expression} FROM t").fetchall()]


@given(trees())
def test_it_gives_the_policys_own_arms(document, rows, tree):
    policy = Policy.from_dict(document | {"tree": tree})
    arms = policy.predict(rows).tolist()
    for dialect, run in (("sqlite", in_sqlite), ("duckdb", in_duckdb)):
        assert run(policy.to_sql(), rows) == run(policy.to_sql(dialect), rows) == arms


@pytest.fixture(scope="module")
def in_postgres(rows):
    types = {name: POSTGRES_TYPES.get(each.dtype.kind, "TEXT") for name, each in rows.items()}
    types |= {"price": "REAL"}
    columns = ", ".join(f'"{name.replace(chr(34), 2 * chr(34))}" {types[name]}' for name in types)
    text = rows.to_csv(header=False, na_rep="none")
    with postgres.server() as run:
        run(f"CREATE TABLE t (place INT, {columns});")
        run(f"COPY t FROM STDIN (FORMAT csv, NULL 'none');\n{text}\\.\n")
        yield lambda expression: run(f"SELECT {expression} FROM t ORDER BY place;")


@pytest.mark.thorough
@given(trees())
def test_it_gives_them_in_postgres(document, rows, in_postgres, tree):
    policy = Policy.from_dict(document | {"tree": tree})
    arms = policy.predict(rows).tolist()
    assert in_postgres(policy.to_sql()) == in_postgres(policy.to_sql("PostgreSQL")) == arms


@given(trees(), st.sampled_from(DIALECTS))
def test_every_dialect_parses_with_the_same_columns_and_arms(document, tree, dialect):
    policy = Policy.from_dict(document | {"tree": tree})
    standard = sqlglot.parse_one(policy.to_sql(), read="postgres")
    own = sqlglot.parse_one(policy.to_sql(dialect), read=dialect)
    names = [{each.name for each in it.find_all(sqlglot.exp.Column)} for it in (standard, own)]
    assert names[0] == names[1]
    assert {"it's on", "off"} <= {each.name for each in own.find_all(sqlglot.exp.Literal)}
    if dialect in ("mysql", "bigquery", "spark"):  # none of them has that cast
        assert "AS VARCHAR)" not in policy.to_sql(dialect)


@pytest.mark.thorough
def test_a_learned_policys_runs():
    new = customers(400, 1)[0]
    for depth in (0, 3):
        policy = fitted().policy(depth)
        expression = policy.to_sql()
        assert in_sqlite(expression, new) == in_duckdb(expression, new) == list(policy.predict(new))
    with pytest.raises(ValueError, match="dialect.*snowflake"):
        policy.to_sql("oracle")
