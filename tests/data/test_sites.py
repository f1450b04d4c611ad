"""A site's own reading flags, `peerfit inspect`, and the files of `peerfit predict`."""

import argparse
import stat

import pandas as pd
import pytest
from click.testing import CliRunner

import peerfit
from peerfit.config.job import Job
from peerfit.config.site import Site
from peerfit.data import new_rows, shards
from peerfit.data.design import design
from peerfit.data.files import read_site_table, read_table
from peerfit.errors import InputError
from peerfit_agent.site_flags import add_site_flags, site_from_flags
from peerfit_coordinator.cli import inspect, predict
from tests.data.pipeline import agree, numbers


@pytest.fixture
def at_site(tmp_path):
    """Read a text as an agent with these flags would."""

    def read(content, *flags, **job):
        parser = argparse.ArgumentParser()
        add_site_flags(parser)
        (tmp_path / "site").write_text(content)
        return read_site_table(tmp_path / "site", Job(**job), site_from_flags(parser.parse_args(flags)))

    return read


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("sex;x;y\nMale;1,500;1\nFemale;2;2\n", ["--decimal", "comma"]),
        ("sex,x,y\nM,1.5,1\nF,2,2\n", ["--recode", "sex:M=Male,F=Female"]),
        ("sex,x,y\n1,1.5,no\n2,2,yes\n", ["--recode", "sex:1=Male,2=Female", "--recode", "y:no=1,yes=2"]),
        ("sex,x,y\nFemale,1.5,1\nMale,2,2\nX,3,3\n", ["--recode", "sex:Female=Male,Male=Female,X="]),
        (
            'Gender,"x, cm",out\nNA,1.5,1\nFemale,2,2\n',
            ["--rename=gender=sex,x, cm=x,out=y", "--recode=gender:NA=Male"],
        ),
        ("Male,1.5,1\nFemale,2,2\n", ["--header", "no", "--rename", "1=sex,2=x,3=y"]),
        ("sex,x,y\nMale,1.5,1\nFemale,2,2\nMale,-,3\nMale,4,99\n", ["--missing=-", "--missing", "99"]),
    ],
)
def test_a_sites_flags_bring_its_file_into_line(at_site, content, flags):
    table = at_site(content, *flags, target="y", decimal="point")
    assert numbers(table, target="y") == {"sex=Male": [1, 0], "x": [1.5, 2], None: [1, 2]}


def test_the_jobs_recode_follows_the_sites(at_site):
    table = at_site("sex,y\nM,1\nFemale,2\n", "--recode", "sex:M=Male", recode="sex:Male=1,Female=0")
    assert table.columns[0].numbers.tolist() == [1, 0]


def test_a_shard_is_edited_once(at_site, tmp_path):
    job = Job(rename="a=b,b=a", recode="a:1=2,2=1")
    for already in Job(), job:
        (tmp_path / "data").write_text("a,b\n5,1\n6,2\n")
        shards.write_shard(read_table(tmp_path / "data", already), tmp_path / "shard")
        columns = read_site_table(tmp_path / "shard", job, Site()).columns
        assert {column.name: column.numbers.tolist() for column in columns} == {"b": [5, 6], "a": [2, 1]}


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--recode=M=Male", "takes a column and OLD=NEW"),
        ("--rename=sex", "takes OLD=NEW"),
        ("--rename=sx=gender", "Did you mean 'sex'"),
        ("--recode=sx:M=Male", "Did you mean 'sex'"),
        ("--decimal=dot", "must be one of"),
    ],
)
def test_a_wrong_flag_gets_its_cause(at_site, flag, message):
    with pytest.raises(InputError, match=message):
        at_site("sex,y\nM,1\n", flag)


def test_a_recode_that_matches_nothing_is_said(at_site):
    assert "names 'W'" in at_site("sex,y\nM,1\n", "--recode", "sex:W=Female").notices[0]
    assert "names '250.10'" in at_site("dx,y\n250.1,1\n", "--recode", "dx:250.10=a", categorical="dx").notices[0]


def test_libsvm_that_counts_from_0_is_shifted(at_site):
    assert numbers(at_site("1 0:5 1:6\n", "--first-index", "0")) == numbers(at_site("1 1:5 2:6\n"))
    with pytest.raises(InputError, match="line 1 has feature 0"):
        at_site("1 0:5 1:6\n", "--first-index", "1")


def test_a_site_may_have_no_rows_yet(at_site):
    assert at_site("ward,x,y\nTotal,0,0\n", target="y").rows == 0
    table = at_site("x,y\n", "--recode", "x:a=b", target="y")
    assert (table.rows, [column.name for column in table.columns], table.notices) == (0, ["x", "y"], ())


def test_inspect_shows_the_dialect_the_columns_and_the_rows_left_out(tmp_path):
    (tmp_path / "data").write_text("Survey\nx;sex;day;y\n1,5;M;1.2.2024;1\n;F;2.2.2024;2\nTotal;;;3\n")
    result = CliRunner().invoke(inspect.command, [str(tmp_path / "data"), "--recode", "sex:M=Male", "--target", "y"])
    shown = " ".join(result.output.split())
    for expected in (
        "data: 2 rows",
        "delimiter semicolon header line 2 decimal mark comma",
        "x numbers 1 1.5 to 1.5 sex 2 levels 0 'F', 'Male'",
        "'x' is missing in line 4.",
        "Skipped the totals at data, line 5",
        "column 'day' holds dates",
    ):
        assert expected in shown


@pytest.fixture
def predicted(tmp_path):
    """Predictions of y = 2 x + z for a text."""
    frame = {"x": [1, 2, 3, 4], "z": [1, 0, 0, 2], "y": [3, 4, 6, 10]}
    peerfit.fit(frame, loss="squared", target="y", agents=1).save(tmp_path / "model.json")

    def run(content, *flags):
        (tmp_path / "new").write_text(content)
        arguments = [str(tmp_path / "model.json"), str(tmp_path / "new"), *flags]
        lines = CliRunner().invoke(predict.command, arguments, catch_exceptions=False).stdout.splitlines()
        return [None if line == '""' else round(float(line)) for line in lines[1:]]

    return run


def test_predictions_stay_in_line_and_unused_columns_decide_nothing(predicted):
    assert predicted('x,z,picks\n"1,200",1,"1,3"\n,,\n950,2,2\n,,\n') == [2401, None, 1902, None]


def test_out_is_written_through_a_link_and_keeps_its_permissions(predicted, tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch()
    real.chmod(0o640)
    link.symlink_to(real)
    predicted("x,z\n1,1\n", "--out", str(link), "--overwrite")
    assert (link.is_symlink(), real.read_text()[:10], stat.S_IMODE(real.stat().st_mode)) == (True, "prediction", 0o640)


def test_new_rows_are_read_as_the_fitted_ones_were(read, tmp_path):
    settings = {"target": "y", "categorical": "dx,zip", "not_missing": "NA"}
    schema = agree([read("dx,zip,region,y\n250.1,1000,EU,1\n250.10,2134,NA,2\n", **settings)], **settings)
    (tmp_path / "new").write_text("dx,zip,region\n250.10,02134,NA\n")
    frame = {"dx": ["250.10"], "zip": ["02134"], "region": ["NA"]}
    for table in new_rows.from_file(tmp_path / "new", schema, Job()), new_rows.from_memory(frame, schema):
        found = design(table, schema, predicting=True)
        assert found.features.tolist() == [[1, 1, 1]]
        assert [notice.partition(": ")[2] for notice in found.notices] == ["'02134' was taken for '2134'."]


def test_new_rows_that_count_from_0_are_not_shifted_silently(read, tmp_path):
    (tmp_path / "new").write_text("1 0:1 1:2\n")
    with pytest.raises(InputError, match="--first-index 0"):
        new_rows.from_file(tmp_path / "new", agree([read("1 1:1 2:2\n")]), Job())


def test_scikit_learn_ignores_spaces_round_a_level_and_warns_of_an_unknown_one():
    X = pd.DataFrame({"c": ["a", " b", "c ", "a"]})
    estimator = peerfit.fit(X, [1, 2, 3, 1], loss="squared", agents=1).to_sklearn()
    assert estimator.predict(X) == pytest.approx([1, 2, 3, 1])
    with pytest.warns(UserWarning, match="unknown categories"):
        estimator.predict(pd.DataFrame({"c": ["d"]}))
