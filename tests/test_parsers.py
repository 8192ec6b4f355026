"""bpp's own parsers give a result or an `InputError` for any input, within a cap on memory.

`python -m benchmarks.fuzz` runs the same checks for longer, with a cap on time too.
"""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fuzz import MOST_BYTES, PARSERS, mutated
from bpp import InputError, Settings
from bpp.images.tables import parse_table


@pytest.mark.parametrize("name", PARSERS)
@pytest.mark.slow
def test_mutated_inputs_give_a_result_or_an_input_error(name):
    parse, seeds = PARSERS[name]()
    random, refused = np.random.default_rng(0), 0
    for seed in seeds:
        parse(seed)
    tracemalloc.start()
    try:
        for _ in range(60):
            try:
                parse(mutated(seeds, random))
            except InputError:
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert refused


@settings(max_examples=200)
@given(
    st.integers(1, 5),
    st.integers(1, 5),
    st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), ("  ", ",")]
    ),
    st.sampled_from(["{:g}", "{:.3f}", "{:.6e}", '"{:g}"', "{:,g}"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([1, 100, 5000]),
    st.integers(0, 999),
)
def test_a_saved_table_is_read_as_it_was_up_to_a_factor_or_refused(rows, columns, marks, form, ending, top, seed):
    values = np.random.default_rng(seed).random((rows + 1, columns + 1)) * top + 1
    values = values.round(0 if top > 100 else 2)
    point = str.maketrans(".,", ",." if marks[1] == "," else ".,")
    text = ending.join(marks[0].join(form.format(value).translate(point) for value in row) for row in values)
    if form == "{:,g}" and marks[0].strip() == "," and top > 100:
        return  # no program writes a thousands comma without quotes between commas
    try:
        found = parse_table(text)
    except InputError as error:
        assert "thousands" in str(error) or "may be" in str(error)
    else:
        assert np.allclose(found / found.sum(), values / values.sum())


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "k" * 5000},
        {"kernel": "k" * 5000 + ":1"},
        {"kernel": "shake:" + "4" * 5000},
        {"kernel": "disk:1e308"},
        {"scale": 10**400},
        {"halo": "1" * 5000},
        {"blocks": "1" * 5000},
        {"max_memory": "1" * 5000},
    ],
    ids=lambda options: next(iter(options)),
)
def test_very_long_names_and_numbers_are_refused(options):
    with pytest.raises(InputError):
        Settings(**options)
