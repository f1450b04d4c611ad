"""The rules for one table's columns: roles, types, levels and missing values."""

import pytest

from peerfit.data.schema import schema as schemas
from peerfit.errors import InputError
from tests.data.pipeline import agree, numbers


def file_with(cells, labels=None):
    labels = labels or [index % 2 for index in range(len(cells))]
    return "x,c,y\n" + "".join(f'{x},"{c}",{y}\n' for x, (c, y) in enumerate(zip(cells, labels, strict=True)))


def test_a_text_column_gives_an_indicator_for_each_level_but_the_first(read):
    found = numbers(read(file_with(["b", "<a", "c", "None"])), target="y", drop="x")
    assert found == {"c=None": [0, 0, 0, 1], "c=b": [1, 0, 0, 0], "c=c": [0, 0, 1, 0], None: [0, 1, 0, 1]}


def test_levels_and_classes_come_from_the_rows_in_use(read):
    schema = agree([read("x,c,y,note\n1,b,no,\n2,c,yes,\n,a,maybe,hi\n")], True, target="y", drop="note")
    assert (schemas.feature_names(schema), schemas.classes(schema)) == (["x", "c=c"], ["no", "yes"])
    assert schemas.notices(schema) == ["Left out 1 of 3 rows for a missing value (1 in 'x')."]


def test_numeric_labels_are_compared_and_sorted_by_value(read):
    table = read(file_with(["a", "b"] * 3, ["1", "1.0", "+1", "10", "2", "-1"]))
    assert schemas.classes(agree([table], True, target="y")) == ["-1", "1", "2", "10"]
    assert numbers(table, True, target="y")[None] == [1, 1, 1, 3, 2, 0]


@pytest.mark.parametrize("word", ["oops", "inf", "1_000", "#DIV/0!", "-", "2024-01-05", "12 kg"])
def test_a_stray_word_is_reported_where_it_is(read, word):
    table = read("Title\n\n" + file_with([1.5, 2, word, 4]))
    with pytest.raises(InputError, match=f"data.csv, line 6, column 'c': '{word}' is not a"):
        agree([table], target="y")
    assert numbers(table, target="y", missing=[word])["c"] == [1.5, 2, 4]
    assert "c" not in numbers(table, target="y", drop="c")


def test_a_stray_word_is_found_far_down_a_file(read):
    with pytest.raises(InputError, match="line 15002, column 'c'"):
        agree([read(file_with([1] * 15_000 + ["oops"] + [2] * 9_000))], target="y")


@pytest.mark.parametrize("classify", [False, True])
def test_a_stray_word_in_the_target_is_reported(read, classify):
    with pytest.raises(InputError, match="line 4, column 'y': 'l'"):
        agree([read(file_with("abab", [0, 1, "l", 0]))], classify, target="y")


@pytest.mark.parametrize(
    "cells", [["10", "2", "3+", "2.0"], ["low", "high", "mid", "2"], ["(5)", "(10)", "(5)", "(10)"]]
)
def test_a_doubtful_column_has_levels_only_when_declared(read, cells):
    table = read(file_with(cells))
    with pytest.raises(InputError, match="--categorical"):
        agree([table], target="y")
    levels = agree([table], target="y", categorical="C")["columns"][1]["levels"]
    assert levels in (["2", "10", "3+"], ["2", "high", "low", "mid"], ["(10)", "(5)"])


@pytest.mark.parametrize("dress", ["({})", "{}-"])
def test_dressed_numbers_are_not_taken_for_identifiers(read, dress):
    with pytest.raises(InputError, match=r"line 2, column 'c'.*plain numbers"):
        agree([read(file_with([dress.format(index) for index in range(20)]))], target="y")


def test_a_number_can_mean_missing(read):
    assert numbers(read(file_with([1, -999.0, 3])), target="y", missing="-999")["c"] == [1, 3]


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ([f"user-{index}" for index in range(12)], "identifiers"),
        ([f"user-{index % 60}" for index in range(100)], "identifiers"),
        ([f"10.0.0.{index}" for index in range(12)], "identifiers"),
        ([f"{'PC ' * (index % 3 == 0)}{index}" for index in range(60)], "identifiers"),
        (["ann@example.com", "bob@example.com"], "free text"),
        (["it hurts when I lift my left arm", "fine, apart from a cough at night"], "free text"),
        *[([day] * 4, "dates") for day in ("2024-01-05", "5/1/2024", "05.01.24", "5 Jan 2024", "Jan 5, 2024", "9:30")],
    ],
)
def test_free_text_dates_and_identifiers_are_refused_unquoted(read, cells, kind):
    with pytest.raises(InputError, match=f"column 'c' holds .*{kind}.* --drop c") as caught:
        agree([read(file_with(cells))], target="y")
    assert not any(cell in str(caught.value) for cell in cells if not cell.isdigit())


def test_many_levels_that_repeat_are_levels(read):
    schema = agree([read(file_with([f"{index % 200}-{index % 200 + 1} km" for index in range(600)]))], target="y")
    assert len(schemas.feature_names(schema)) == 200


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("patient_id,y\n1,2\n3,4\n", "'patient_id' is used as a quantity"),
        (file_with(["Male", "male", "female"]), "differ only in case"),
        (file_with(["d'Or", "d’Or"]), "differ only in case or typing"),
        (file_with("aaa"), "single level"),
    ],
)
def test_a_likely_mistake_gets_a_notice(read, content, notice):
    assert notice in schemas.notices(agree([read(content)], target="y"))[0]


def test_names_that_differ_only_in_case_are_two_columns(read):
    assert numbers(read("t,T,y\n1,2,3\n4,5,6\n"), target="T", drop="Y") == {"t": [1, 4], None: [2, 5]}


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("price,y\n1,2\n", {"target": "prise"}, "Did you mean 'price'"),
        ("price,x,y\n1,2,3\n", {"drop": "prise"}, "--drop names 'prise'.* Did you mean 'price'"),
        ("price,y\n1,2\n", {"categorical": "prise"}, "--categorical names 'prise'"),
        ("date,x,y\n2024-01-05,1,2\n", {"drop": "dat"}, "Did you mean 'date'"),
        ("price,y\n1,2\n", {"target": None}, "--target takes one of 'price', 'y'"),
        ("1,2\n3,4\n", {}, "no header, so give a position from 1 to 2"),
        ("1,2\n3,4\n", {"target": "0"}, "position from 1 to 2"),
        ("x,y\n1,2\n", {"drop": "y"}, "cannot be dropped"),
        ("x,y\n1,2\n", {"drop": "x"}, "No column is left"),
        ("x,x,y\n1,2,3\n", {}, "2 columns named 'x'"),
        ("(intercept),y\n1,2\n", {}, "Two coefficients"),
        ("x,y\n1,low\n2,high\n", {}, "holds text.*logistic or softmax"),
        ("x,y\n1,\n2,\n", {}, "target 'y' has no values"),
        ("a,b,y\n1,,2\n,3,4\n", {}, r"Every row has a missing value \(1 in 'a', 1 in 'b'\)"),
    ],
)
def test_bad_columns_get_their_cause(read, content, settings, message):
    with pytest.raises(InputError, match=message):
        agree([read(content)], **{"target": "y"} | settings)


def test_a_quantity_is_refused_as_classes(read):
    with pytest.raises(InputError, match=r"20 different values.*--loss squared"):
        agree([read(file_with("ab" * 50, [index % 20 / 8 for index in range(100)]))], True, target="y")
