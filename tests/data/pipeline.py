"""The path from tables to design matrices, as agents take it."""

from functools import reduce

import numpy as np

from peerfit.comm.serialization import decode, encode
from peerfit.config.data_options import DataOptions
from peerfit.data.design import design
from peerfit.data.schema import schema as schemas


def agree(tables, classify=False, **settings):
    """The schema of agents named 0, 1, ..., or by the keys of a dict. Everything crosses the wire's encoding."""
    options = DataOptions(**settings)
    named = tables.items() if isinstance(tables, dict) else enumerate(tables)
    described = [decode(encode(schemas.describe(table, options, str(name), classify))) for name, table in named]
    return decode(encode(schemas.settle(reduce(schemas.merge, described), options, classify)))


def numbers(table, classify=False, **settings):
    """One table's features by name, with its target under None."""
    schema = agree([table], classify, **settings)
    features, target, *_ = design(table, schema)
    return dict(zip(schemas.feature_names(schema), np.transpose(features).tolist(), strict=True)) | {
        None: target.tolist()
    }
