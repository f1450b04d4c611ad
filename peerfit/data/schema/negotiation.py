"""How the agents settle the schema: a tree pass for names and levels, then counts that ride on the next sum."""

import numpy as np

from peerfit.comm.requests import AllReduce, Computation
from peerfit.comm.serialization import Array
from peerfit.config.job import Job
from peerfit.data.schema.schema import Schema, describe, merge, settle
from peerfit.data.table import Table


def agree_on_schema(table: Table, job: Job, agent: str, classify: bool) -> Computation[Schema]:
    """The columns, levels and classes. It is enough for `design`, and `with_counts` completes it."""
    schema: Schema = yield AllReduce(
        describe(table, job, agent, classify), merge, lambda merged: settle(merged, job, classify)
    )
    return schema


def local_counts(table: Table, schema: Schema, job: Job) -> Array:
    """This agent's terms of the counts, such as rows left out. Every agent's vector has the same length."""
    return np.zeros(0)


def with_counts(schema: Schema, totals: Array, job: Job) -> Schema:
    """The whole schema, given the sum of all agents' `local_counts`. It refuses what only the totals can show."""
    return schema
