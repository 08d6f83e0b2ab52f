"""How the families read data and settings, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

from nlpmix_jax.families import (
    Binomial,
    Categorical,
    Multinomial,
    Normal,
    Poisson,
    Product,
    StudentT,
    allele_counts,
)

COUNTS = pd.DataFrame({"a": [0, 2, 3], "b": [1, 1, 4]}, index=["x", "y", "z"])
LABELS = pd.DataFrame(
    {
        "text": ["red", None, "blue"],
        "flag": [True, True, True],
        "kind": pd.Categorical(["lo", "lo", None], ["lo", "hi"]),
        "code": [3.0, np.nan, 1.0],
        "bin": pd.cut([1, 2, 3], [0, 2, 4]),
    }
)


@pytest.mark.parametrize(
    ("family", "frame", "message"),
    [
        (Binomial(3), COUNTS, "Row z, column 'b' holds 4.*total_count"),
        (Binomial(5), COUNTS - 1, "Row x, column 'a' holds -1"),
        (Binomial(5), COUNTS / 2, "Row x, column 'b' holds 0.5.*whole number"),
        (Binomial([5, 5.5, 5]), COUNTS, "Row y.*total_count must be a whole number"),
        (Binomial([5, np.nan, 5]), COUNTS, "Row y.*total_count is missing"),
        (Binomial([5] * 4), COUNTS, "one for each row, column or cell"),
        (Binomial([5, 6]), COUNTS[:2], "by row or by column"),
        (Binomial(5, mean=1.0), COUNTS, "mean must be strictly between"),
        (Binomial(5, g=0), COUNTS, "g must be"),
        (Poisson(exposure=[1, 0, 1]), COUNTS, "Row y, column 'a'.*exposure 0"),
        (Poisson(exposure=-1), COUNTS, "not negative"),
        (Poisson(rate=[1, 0]), COUNTS, "rate must be positive"),
        (Poisson(), COUNTS.assign(b=np.nan), "Column 'b' has only missing values"),
        (Categorical(), COUNTS / 2, "Row z, column 'a' holds 1.5.*measurement"),
        (Categorical(1.0, 4), COUNTS.assign(a=[0, 2, 7]), "Row z, column 'a' holds 7"),
        (Categorical(1.0, 3), LABELS[["text"]], "'text' has 2 categories"),
        (Categorical(0.0), LABELS, "concentration must be positive"),
        (Categorical(categories={"txet": []}), LABELS, "txet"),
        (Categorical(), pd.DataFrame({"name": list("abcdefghij")}), "looks like an id"),
        (Multinomial(), COUNTS.assign(b=[1, np.nan, 4]), "Row y, column 'b'.*whole block"),
        (Multinomial(blocks=["one"]), COUNTS, "each of the 2 columns"),
        (Multinomial(), COUNTS[["a"]], "a column of counts for each outcome"),
        (Product([(Poisson(), "a")]), COUNTS, r"\['b'\] are in no group"),
        (Product([(Poisson(), ["a", "b"]), (Normal(), 0)]), COUNTS, "'a' is in two groups"),
        (Product([(Poisson(), "c")]), COUNTS, "the column 'c'"),
    ],
)
def test_bad_data_and_settings_are_named(family, frame, message):
    with pytest.raises(ValueError, match=message):
        family.bind(frame)


def test_bad_constructor_arguments_are_refused_at_once():
    with pytest.raises(ValueError, match="tail_df must be"):
        StudentT(tail_df=0)
    with pytest.raises(ValueError, match="tail_df_prior"):
        StudentT(tail_df_prior=2.0)
    with pytest.raises(TypeError, match="pairs"):
        Product([Poisson(), Normal()])


def test_defaults_follow_the_data_and_the_paper():
    assert Binomial(5).bind(COUNTS[["a"]]).g == pytest.approx(7.11, abs=0.005)
    assert Binomial(5).bind(COUNTS).g == pytest.approx(4.39, abs=0.005)
    poisson = Poisson(exposure=[1, 2, 2]).bind(COUNTS)
    np.testing.assert_allclose(poisson.concentration / poisson.rate, [1.0, 1.2])
    # FSR 2.3: the threshold 4 becomes 4 v / (v + p + 1).
    normal = Normal().bind(COUNTS).g
    assert StudentT(tail_df=4).bind(COUNTS).g == pytest.approx(normal * 4 / 7)
    assert StudentT().bind(COUNTS).g == pytest.approx(normal)


def test_trials_are_read_by_row_column_cell_or_label():
    def trials(total_count):
        rows = Binomial(total_count).bind(COUNTS).encode(COUNTS)
        return (rows.successes + rows.failures).T.tolist()

    assert (
        trials([4, 5, 6]) == trials(pd.Series({"z": 6, "x": 4, "y": 5})) == [[4, 4], [5, 5], [6, 6]]
    )
    assert trials([4, 5]) == trials(pd.Series({"b": 5, "a": 4})) == [[4, 5]] * 3
    assert trials((COUNTS + 1).iloc[::-1, ::-1]) == (COUNTS + 1).to_numpy().tolist()


def test_new_rows_bring_their_own_settings():
    family = Product([(Binomial([4, 5, 6]), "a"), (Poisson(exposure=2), "b")]).bind(COUNTS)
    # As many rows as were fitted, so that only their values tell them apart.
    new = COUNTS.iloc[::-1]
    with pytest.raises(ValueError, match="pass total_count="):
        family.encode(new)
    first, second = family.encode(new, total_count=9, poisson_exposure=[1, 2, 3])
    assert first.failures.tolist() == [[6, 7, 9]]
    assert second.exposure.tolist() == [[1, 2, 3]]
    with pytest.raises(TypeError, match="trials"):
        family.encode(new, trials=9)


def test_categories_are_labelled_and_survive_a_rebuild():
    family = Categorical().bind(LABELS)
    assert family.coords()["category"] == [
        *("text=blue", "text=red", "flag=False", "flag=True", "kind=lo", "kind=hi"),
        *("code=1", "code=3", "bin=(0, 2]", "bin=(2, 4]"),
    ]
    tallies = family.encode(LABELS).tallies
    assert tallies[:, 1].tolist() == [0, 0, 0, 1, 1, 0, 0, 0, 1, 0]
    rebuilt = Categorical(**family.settings()).bind(LABELS.astype(object))
    np.testing.assert_array_equal(rebuilt.encode(LABELS).tallies, tallies)
    decoded = family.decode_rows(np.array([[1.0, 0.0, 1.0, 3.0, 0.0]]))
    assert decoded.iloc[0].tolist() == ["red", False, "hi", 3, "(0, 2]"]
    with pytest.raises(ValueError, match="Row 0, column 'text' holds green"):
        family.encode(LABELS.assign(text="green"))


def test_codes_start_at_zero_or_one():
    assert Categorical(1, 5).bind(COUNTS).categories["b"] == [0, 1, 2, 3, 4]
    assert Categorical(1, 5).bind(COUNTS + 1).categories["a"] == [1, 2, 3, 4, 5]
    assert Categorical(1, 4).bind(COUNTS).categories == {"a": [0, 1, 2, 3], "b": [1, 2, 3, 4]}


def test_product_sorts_columns_by_type():
    frame = LABELS.assign(size=[0.5, 1.5, 4.0]).drop(columns="code")
    family = Product().bind(frame)
    assert {name: part.columns for name, part in family.parts()} == {
        "normal": ("size",),
        "categorical": ("text", "flag", "kind", "bin"),
    }
    decoded = family.decode_rows(np.array([[0, 1, 0, 1, 2.5]]))
    assert decoded.iloc[0].tolist() == ["blue", True, "lo", "(2, 4]", 2.5]


def test_genotypes_become_allele_counts():
    genotypes = pd.DataFrame(
        {
            "HEL5_a": [101, 101, np.nan],
            "HEL5_b": [99, 101, np.nan],
            "MM12": ["A", "T", "T"],
            "MM12.1": ["A", None, "A"],
        }
    )
    table, family = allele_counts(genotypes)
    wanted = {"HEL5=99": [1, 0, np.nan], "HEL5=101": [1, 2, np.nan], "MM12=A": [2, 0, 1]}
    pd.testing.assert_frame_equal(table, pd.DataFrame(wanted | {"MM12=T": [0, 1, 1]}, dtype=float))
    assert family.bind(table).block_names == ["HEL5", "MM12"]
    assert allele_counts(genotypes.to_numpy())[1].blocks == ["locus0"] * 2 + ["locus1"] * 2
    with pytest.raises(ValueError, match="'id' and 'pop' are not named as a pair"):
        allele_counts(pd.DataFrame({"id": [1, 2, 3], "pop": "p"}).join(genotypes))
