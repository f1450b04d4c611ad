"""The path from tables to design matrices, as agents take it."""

import numpy as np

from peerfit.comm import graphs
from peerfit.comm.requests import Sum
from peerfit.comm.serialization import decode, encode
from peerfit.data.design import design
from peerfit.data.schema import schema as schemas
from peerfit.data.schema.negotiation import agree_on_schema, local_counts, pooled_schema, with_counts
from peerfit.runtime.in_process import Network
from peerfit.runtime.jobs import make_job


def agree(tables, classify=False, sent=None, **settings):
    """The schema of one whole table, or of agents on a line that are named 0, 1, ... or by the keys of a dict.

    Each request for the schema that any agent makes is added to the list `sent`.
    """
    job = make_job(settings)
    named = {str(name): table for name, table in (tables.items() if isinstance(tables, dict) else enumerate(tables))}
    if len(named) == 1:
        return decode(encode(pooled_schema(*named.values(), job, classify)))

    def agent(name, table):
        steps, answer = agree_on_schema(table, job, name, classify), None
        try:
            while True:
                request = steps.send(answer)
                if sent is not None:
                    sent.append(request)
                answer = yield request
        except StopIteration as end:
            schema = end.value
        return (yield Sum([local_counts(table, schema, job)], lambda sums: with_counts(schema, sums[0], job)))

    network = Network(graphs.neighbourhoods(graphs.build("line", len(named), 0)))
    return network.run([agent(name, table) for name, table in named.items()])[0]


def numbers(table, classify=False, **settings):
    """One table's features by name, with its target under None."""
    schema = agree([table], classify, **settings)
    features, target, *_ = design(table, schema)
    return dict(zip(schemas.feature_names(schema), np.transpose(features).tolist(), strict=True)) | {
        None: target.tolist()
    }
