"""Agents with their own files agree on one schema, or the one that differs is named."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerfit.config.data_options import DataOptions
from peerfit.config.model_options import ModelOptions
from peerfit.data.design import design
from peerfit.data.memory import as_table
from peerfit.data.schema import schema as schemas
from peerfit.data.schema.description import describe, merge
from peerfit.errors import InputError
from tests.data.pipeline import agree

USUAL = "Body mass,site,y\n1,a,0\n2,b,1\n"


def test_order_case_classes_levels_and_constants_may_differ(read):
    tables = [read("Body mass,site,y\n1,b,+1\n1,b,1.0\n"), read(" Y ,SITE,body  MASS\n-1,a,2\n1,c,3\n")]
    schema = agree(tables, True, target="y")
    assert schemas.feature_names(schema) == ["Body mass", "site=b", "site=c"]
    assert schemas.classes(schema) == ["-1", "1"]
    designs = [design(table, schema) for table in tables]
    assert [one.features.tolist() for one in designs] == [[[1, 1, 0], [1, 1, 0]], [[2, 0, 0], [3, 0, 1]]]
    assert [one.target.tolist() for one in designs] == [[1, 1], [0, 1]]


def test_a_column_empty_on_one_agent_leaves_out_its_rows_and_their_levels(read):
    tables = {"shed": read("Body mass,site,y\n,z,2\n"), "roof": read(USUAL)}
    schema = agree(tables, True, target="y")
    assert (schemas.feature_names(schema), schemas.classes(schema)) == (["Body mass", "site=b"], ["0", "1"])
    assert "No row of agent shed is used: there are no values in 'Body mass' there." in schemas.notices(schema)
    assert design(tables["shed"], schema).features.shape == (0, 2)


def test_an_extra_column_is_harmless_if_empty_or_dropped(read):
    tables = [read(USUAL), read("Body mass,site,y,spare,note\n3,a,1,,x\n")]
    schema = agree(tables, target="y", drop="note")
    assert (schemas.feature_names(schema), schema["rows"]) == (["Body mass", "site=b"], 3)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ("site,y\na,1\n", "'Body mass' is missing on agent 0, but is on agents 1, 2"),
        ("Body mas,site,y\n1,a,1\n", "'Body mass' is missing on agent 0.*'Body mas'"),
        ("Body mass,site,wind,y\n1,a,5,1\n", "'wind' is on agent 0, but not on the other"),
        ("Body mass,site,y\nheavy,a,1\n", "'Body mass' holds text on agent 0 but numbers on agents 1, 2"),
        ("Body mass,site,y\n1,7,1\n", "'site' holds text on agents 1, 2 .* Correct it on agent 0"),
        ("Body mass,site,z\n1,a,1\n", "Agent 0: --target names 'y', but odd.csv has no such column"),
    ],
)
def test_the_agent_that_differs_is_named_with_the_column(read, odd, message):
    with pytest.raises(InputError, match=message):
        agree([read(odd, "odd.csv"), read(USUAL), read(USUAL)], target="y")


def test_a_declared_column_may_be_numbers_on_one_agent_and_text_on_another(read):
    schema = agree([read(USUAL), read("Body mass,site,y\n1,7,1\n")], target="y", categorical="site")
    assert schemas.feature_names(schema) == ["Body mass", "site=a", "site=b"]


def test_an_agent_with_another_form_of_file_is_named(read):
    with pytest.raises(InputError, match="agent 2 has LIBSVM data, but that of agents 0, 1 has a table"):
        agree([read("x,label\n1,2\n"), read("x,label\n1,2\n"), read("1 1:2\n")], target="label")


def test_libsvm_files_of_any_width_agree_in_a_few_bytes(read):
    tables = [read("1 2:5\n"), read("0 0:1 1000000:7\n")]
    schema = agree(tables, True)
    assert len(json.dumps([schema, describe(tables[1], ModelOptions(), "1", True)])) < 1000
    assert [design(table, schema).features.shape for table in tables] == [(1, 1_000_001)] * 2
    assert design(tables[0], schema).features[[0], [2]] == 5


def test_identifiers_spread_thinly_are_caught_in_the_union(read):
    tables = [read(f"who,x,y\nu{agent}a,1,2\nu{agent}b,3,4\n") for agent in range(8)]
    with pytest.raises(InputError, match=r"'who' holds free text or identifiers.*--drop who"):
        agree(tables, target="y")


def test_a_description_does_not_grow_with_the_network(read):
    table, options = read(USUAL + "3,a,1\n"), ModelOptions(target="y")
    merged = describe(table, options, "0", False)
    for agent in range(1, 200):
        merged = merge(describe(table, options, str(agent), False), merged)
    assert len(json.dumps(merged)) < 600
    assert [group["count"] for group in merged] == [200]


ROW = st.tuples(
    st.sampled_from([1.5, None]), st.sampled_from([*"abc", None]), st.sampled_from([0, 1, 2, None]), st.integers(0, 3)
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(ROW, min_size=1, max_size=9))
def test_the_schema_and_the_rows_do_not_depend_on_who_holds_them(rows):
    x, c, y, holders = zip(*rows, strict=True)
    table = as_table({"k": [1] * len(rows), "x": x, "c": c, "y": y}, None, DataOptions())
    shares = [np.flatnonzero(np.array(holders) == holder) for holder in sorted(set(holders))]
    parts = [table.take(share) for share in shares]
    try:
        pooled = agree([table], True, target="y")
    except InputError:
        with pytest.raises(InputError):
            agree(parts, True, target="y")
        return
    schema = agree(parts, True, target="y")
    assert schema | {"notices": []} == pooled | {"notices": []}
    whole = design(table.take(np.concatenate(shares)), pooled)
    assert np.array_equal(np.vstack([design(part, schema).features for part in parts]), whole.features)
    assert len(whole.features) == schema["rows"]
