import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saved_examples import examples, examples_of_format_2, examples_of_format_3

from itotaylor import (
    ExportError,
    ItoTaylorError,
    from_json,
    km_exact,
    km_series,
    km_table,
    load_model,
    to_json,
    to_latex,
)

FIXTURE = Path(__file__).parent / "fixtures" / "results-format-1.json"
SECOND_FIXTURE = FIXTURE.with_name("results-format-2.json")
THIRD_FIXTURE = FIXTURE.with_name("results-format-3.json")


def test_every_kind_of_result_comes_back_the_same():
    results = examples()
    text = to_json(results)
    back = from_json(text)
    assert back == results and [r.sde for r in back] == [r.sde for r in results]
    assert to_json(back) == text and to_latex(back) == to_latex(results)


def test_the_saved_results_of_format_1_open_whole():
    back, results = from_json(FIXTURE.read_text()), examples()
    assert back == results and [r.sde for r in back] == [r.sde for r in results]


@pytest.mark.parametrize(
    ("fixture", "made"),
    [(SECOND_FIXTURE, examples_of_format_2), (THIRD_FIXTURE, examples_of_format_3)],
)
def test_the_saved_results_of_later_formats_open_whole(fixture, made):
    text, results = fixture.read_text(), made()
    back = from_json(text)
    assert back == results == from_json(to_json(results)) and to_latex(back) == to_latex(results)


def test_a_file_has_the_earliest_version_that_holds_it(paper):
    assert json.loads(to_json(km_series(paper, 1, 1), km_exact(paper, 2)))["version"] == 1
    for result in examples_of_format_2():
        assert json.loads(to_json(result))["version"] == 2
    assert json.loads(to_json(examples_of_format_3()[0]))["version"] == 3


def test_long_series_and_long_numbers_stay_exact(paper):
    table = km_table(paper, 20)
    assert from_json(to_json(table)) == list(table.values())
    series = km_series(load_model("ou"), 1, 1700)  # 1701! has more than 4300 digits
    assert from_json(to_json(series)) == [series]


def test_other_programs_can_read_the_terms(paper):
    (record,) = json.loads(to_json(km_series(paper, 1, 1)))["results"]
    assert record["coefficients"][1] == {
        "generators": [["symbol", "a1"], ["symbol", "x"]],
        "scale": "2",
        "powers": [[2, 1]],
        "numerators": ["1"],
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_has_saved_again(encoding):
    assert from_json(FIXTURE.read_text().replace("\n", "\r\n").encode(encoding)) == examples()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 1', '"version": 4', "newer release"),
        ('"format": "itotaylor"', '"format": "other"', "not a result"),
        ("{", "", "not valid JSON"),
        ('"scale": "1"', '"scale": "0"', "damaged"),
        ('"scale": "1"', '"scale": "1", "scale": "2"', "each key once"),
        ('"numerators": ["', '"numerators": ["__import__', "whole number"),
        (
            '"generators": [["symbol", "a1"]',
            '"generators": [["symbol", "q"]',
            "symbols of the model",
        ),
        ('["tanh",', '["eval",', "a formula"),
        ('"model": 0', '"model": -1', "listed model"),
    ],
)
def test_a_damaged_file_is_refused(old, new, words):
    text = FIXTURE.read_text()
    assert old in text
    with pytest.raises(ExportError, match=words):
        from_json(text.replace(old, new, 1))


def places(value):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


JUNK = [
    None,
    True,
    -1,
    0,
    3,
    10**30,
    1.5,
    "",
    "x",
    "0",
    "-7",
    "^",
    "root",
    [],
    {},
    [[]],
    ["pi"],
    ["+"],
]


@settings(max_examples=500)
@given(st.integers(0, 20), st.integers(0, 10**6), st.sampled_from([*JUNK, ...]))
@pytest.mark.sweep
def test_any_change_gives_results_or_a_refusal(which, place, junk):
    document = json.loads((FIXTURE, SECOND_FIXTURE, THIRD_FIXTURE)[which // 8].read_text())
    record = document["results"][which % 8 % len(document["results"])]
    document |= {
        "models": [document["models"][record["model"]]],
        "results": [record | {"model": 0}],
    }
    found = list(places(document))
    holder, key = found[place % len(found)]
    if junk is ...:
        del holder[key]
    else:
        holder[key] = junk
    try:
        assert all(str(result) for result in from_json(json.dumps(document)))
    except ItoTaylorError as error:
        assert str(error)
