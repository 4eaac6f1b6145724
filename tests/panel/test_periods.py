import numpy as np
import pytest

from panelpipe.errors import InputError
from panelpipe.panel.periods import Periods, parse_periods

IN_ORDER = [
    "8|9|10|11",
    "1960|1970|1980|1990",
    "-1|0|1|2",
    "2019Q3|2019Q4|2020Q1|2020Q2",
    "Q3 2019|Q4 2019|Q1 2020|Q2 2020",
    "3Q19|4Q19|1Q20|2Q20",
    "20193|20194|20201|20202",
    "2019.3|2019.4|2020.1|2020.2",
    "2019.5|2019.75|2020|2020.25",
    "2019.833|2019.917|2020|2020.083",
    "2019H1|2019H2|2020H1|2020H2",
    "Nov 2019|Dec 2019|Jan 2020|February 2020",
    "Nov-19|Dec-19|Jan-20|Feb-20",
    "2019m11|2019m12|2020m1|2020m2",
    "2019-11|2019-12|2020-01|2020-02",
    "11/2019|12/2019|1/2020|2/2020",
    "201911|201912|202001|202002",
    "2020-W52|2020-W53|2021-W01|2021-W02",
    "2019-11-30|2019-12-31|2020-01-31|2020-02-29",
    "2020-01-31|2020-02-28|2020-03-31|2020-04-30",
    "30/11/2019|31/12/2019|31/01/2020|29/02/2020",
    "11/30/2019|12/31/2019|1/31/2020|2/29/2020",
    "01.01.2019|01.01.2020|01.01.2021|01.01.2022",
    "30dec2019|31dec2019|01jan2020|02jan2020",
    "December 30, 2019|December 31, 2019|January 1st, 2020|Thu, 2 Jan 2020",
    "20191230|20191231|20200101|20200102",
    "2024-01-04|2024-01-05|2024-01-08|2024-01-09",
    "2020-01-01T22:00|2020-01-01 23:00:00|2020-01-02T00:00Z|2020-01-02T02:00+01:00",
    "43770|43800|43831|43862",
    "1998-99|1999-00|2000-01|2001-02",
    "wave 8|wave 9|wave 10|wave 11",
    "t-1|t0|t1|t2",
    "FY2019|FY2020|FY2021|FY2022",
    "t-12|t-11|t-10|t-9",
    "T−2|T−1|T|T+1",
    "year -4|year -3|year -2|year -1",
    "wave-1|wave-2|wave-3|wave-4",
    "FY-2019|FY-2020|FY-2021|FY-2022",
    "4 years ago|3 years ago|2 years ago|1 year ago",
    "2019T3|2019T4|2020T1|2020T2",
    "3e trimestre 2019|4e trimestre 2019|1er trimestre 2020|2e trimestre 2020",
    "2019-III|2019-IV|2020-I|2020-II",
    "2019年11月|2019年12月|2020年1月|2020年2月",
    "2019年第三季度|2019年第四季度|2020年第1季度|2020年2季度",
    "2019年12月30日|2019年12月31日|2020年1月1日|2020年1月2日",
    "2019-51|2019-52|2020-01|2020-02",
    "201951|201952|202001|202002",
    "-4y|-3y|-2y|-1y",
    "1990-94|1995-99|2000-04|2005-09",
    "98|99|00|01",
    "FY98|FY99|FY00|FY01",
]


@pytest.mark.parametrize("written", IN_ORDER)
def test_periods_are_ordered_by_time_and_a_skip_is_found(written):
    labels = written.split("|")
    periods, places = parse_periods([labels[k] for k in (2, 0, 3, 1)], "t")
    assert (periods.labels, places.tolist(), periods.gap()) == (tuple(labels), [2, 0, 3, 1], None)
    skipping, _ = parse_periods([labels[k] for k in (0, 1, 3)], "t")
    assert f"{labels[1]} to {labels[3]}" in skipping.gap()


def test_an_ambiguous_date_needs_its_order():
    labels = ["03/04/2020", "04/03/2020"]
    with pytest.raises(InputError, match=r"'03/04/2020'.*--date-order dmy or mdy"):
        parse_periods(labels, "t")
    assert parse_periods(labels, "t", "dmy")[1].tolist() == [1, 0]
    assert parse_periods(labels, "t", "mdy")[1].tolist() == [0, 1]


@pytest.mark.parametrize("labels", [["before", "after"], ["2020Q1", "2020-02"], ["2020-02-28", "2020-02-30"]])
def test_periods_without_an_order_stop(labels):
    with pytest.raises(InputError, match="Cannot put the periods"):
        parse_periods(labels, "t")


@pytest.mark.parametrize("written", ["N-1|N-2|N-3", "year-3|year-2|year-1", "lag 1|lag 2", "2019-12|2019-13|2020-01"])
def test_periods_that_may_run_either_way_or_hold_an_average_stop(written):
    with pytest.raises(InputError, match="Cannot put the periods"):
        parse_periods(written.split("|"), "t")


@pytest.mark.parametrize("written", ["Nov|Dec|Jan|Feb", "Q3|Q4|Q1|Q2", "11月|12月|1月"])
def test_parts_of_a_year_without_the_year_must_come_in_order(written):
    labels = written.split("|")
    with pytest.raises(InputError, match="have no year"):
        parse_periods(labels, "t")
    assert parse_periods(labels, "t", in_order=True)[0].labels == tuple(labels)
    dated = [f"{label} {2019 + (place > 1)}" for place, label in enumerate(labels)]
    periods, _ = parse_periods(dated[::-1], "t")
    assert (periods.labels, periods.gap()) == (tuple(dated), None)
    assert parse_periods(labels[2:] + labels[:2], "t")[1].tolist() == list(range(len(labels)))


def test_small_numbers_are_not_taken_for_years():
    assert parse_periods(["0", "30", "70"], "day")[0].labels == ("0", "30", "70")


def test_scrambled_labels_give_periods_or_an_input_error():
    random, outcomes = np.random.default_rng(0), set()
    for written in IN_ORDER * 20:
        letters = list(written)
        for place in random.integers(len(letters), size=2):
            letters[place] = random.choice([*"0019-/.:, qwT²٣", "", "99999999999999999999"])
        try:
            periods, places = parse_periods("".join(letters).split("|"), "t")
            outcomes.add(periods.gap() is None)
            assert set(places) == set(range(len(periods)))
        except InputError:
            outcomes.add(None)
    assert outcomes == {True, False, None}


@pytest.mark.parametrize(
    ("labels", "span", "expected"),
    [
        (("1990", "1995", "2000"), "1991:2020", slice(1, 3)),
        (("1990", "1995", "2000"), ":1995", slice(0, 2)),
        (("1990", "1995", "2000"), "1995", slice(1, 2)),
        (("09:00", "10:00", "11:00"), "10:00:11:00", slice(1, 3)),
        (("1990", "1995", "2000"), "2000:1990", None),
        (("202001", "202002", "202101"), "2020:2021", None),
        (("2020Q1", "2020Q2"), "2020:2021", None),
    ],
)
def test_a_span_of_periods(labels, span, expected):
    periods = Periods(labels, tuple(range(len(labels))))
    if expected:
        assert periods.between(span) == expected
    else:
        with pytest.raises(InputError, match=f"run from {labels[0]} to"):
            periods.between(span)
