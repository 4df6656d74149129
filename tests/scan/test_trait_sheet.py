"""--trait-sheet, --only-sex, and covariates that are products."""

import json

import numpy as np
import pandas as pd
import pytest

from skatter import InputError
from tests.cohorts import assert_same


@pytest.fixture
def people(cohort):
    rng = np.random.default_rng(0)
    people = cohort.people.assign(crp=np.exp(cohort.people.qt), site=rng.choice([*"abc"], 400))
    people["bmi"] = np.where(rng.random(400) < 0.1, np.nan, rng.normal(27, 4, 400))
    cohort.table("pheno.tsv", people.drop(columns=["age", "sex"]))
    return people


def test_each_trait_gets_its_own_choices(scan, cohort, people, caplog):
    sheet = cohort.text(
        "sheet.csv",
        "Trait,Type,Transform,Sex,Covariates,Notes\n"
        'crp,,log,,"bmi,site",fasting\nqt,NA,rank_normal,F,,\nbt,quantitative,,male,bmi^2,\nbmi,,none,both,,\n',
    )
    found = scan(traits=None, trait_sheet=sheet, sex="sex", rank_normal_residuals=True)
    assert found.trait.unique().tolist() == ["crp", "qt", "bt", "bmi"]
    ranked = {"rank_normal_residuals": True, "trait_type": "quantitative"}
    for trait, pheno, options in (
        ("crp", people.assign(crp=people.qt), {"covariates": "age,sex,bmi,site"}),
        ("qt", people[people.sex == 2], {"rank_normal": True}),
        ("bt", people[people.sex == 1].assign(square=people.bmi**2), {"covariates": "age,square", **ranked}),
        ("bmi", people, {}),
    ):
        assert_same(found[found.trait == trait], scan(pheno=pheno, traits=trait, **options), tolerance=1e-6)
    assert "as its logarithm, also adjusted for bmi, site;" in caplog.text
    assert "of 400 lack bmi" in caplog.text and "of 400 are not female" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name\ttype\nqt\tbinary", "no header with a column named trait"),
        ("trait\ttransfrom\nqt\tlog", "not transfrom"),
        ("trait\tsex\nqt\t1", "line 2: sex must be one of male, female, both, not '1'"),
        ("trait\tsex\nqt\tM\nqt\tF", "line 3: trait 'qt' is listed twice"),
        ("trait\ttransform\nqt\tlog", "column qt: .* has no logarithm"),
        ("trait\ttransform\nbt\trank-normal", "bt is binary"),
        ("trait\tcovariates\nqt\tqt", "covariate of itself"),
        ("trait\tcovariates\nqt\tsite^2", "categorical, and has no powers"),
        ("trait\tsex\nldl\tM", "no column 'ldl'"),
        ("trait\tsex\nqt\tF", "lists nobody as female. Name a column of sexes with --sex"),
    ],
)
def test_a_bad_sheet_is_one_error(scan, cohort, people, text, message):
    with pytest.raises(InputError, match=message):
        scan(traits=None, trait_sheet=cohort.text("sheet.tsv", text))


@pytest.mark.parametrize(("sex", "code"), [("male", 1), ("female", 2)])
def test_only_sex_leaves_out_those_of_unknown_sex(scan, cohort, people, sex, code):
    codes = people.sex.where(people.index >= 30, 0)
    wanted = scan(pheno=people[codes == code])
    assert_same(scan(cohort.write_bed("sexed", sex=codes), only_sex=sex), wanted)
    assert_same(scan(pheno=people.assign(given=codes), sex="given", only_sex=sex), wanted)


def test_products_and_powers(scan, people):
    columns = {"square": people.age**2, "both": people.age**2 * people.sex}
    columns |= {level: people.bmi * (people.site == level) for level in "bc"}
    by_hand = pd.concat([people[["IID", "age", "bmi"]], pd.DataFrame(columns)], axis=1)
    assert_same(scan(covariates="age,bmi,age^2,age^2 * sex,bmi*site"), scan(covar=by_hand))
    assert_same(scan(covar=by_hand.rename(columns={"square": "age*bmi"})), scan(covar=by_hand))


def test_a_product_of_large_categories_is_refused_before_it_is_built(scan, people):
    table = people.assign(**{name: [f"{name}{k % 190}" for k in range(400)] for name in "abc"})
    with pytest.raises(InputError, match=r"covariate a\*b\*c would have 6,751,269 columns"):
        scan(covar=table, covariates="a*b*c")


def test_a_list_of_numbers_gives_a_covariate_for_each(scan, cohort, people):
    lists = [f"[{age}, {sex}]" for age, sex in zip(people.age, people.sex)]
    table = people[["IID"]].assign(pcs=["NA", *lists[1:]])
    assert_same(scan(covar=cohort.table("pcs.tsv", table)), scan(remove=["I0"]))
    with pytest.raises(
        InputError, match="row 400, column pcs: the list has 3 numbers, but an earlier one has 2"
    ):
        scan(covar=table.assign(pcs=[*lists[:-1], "[1, 2, 3]"]))


def test_a_sheets_other_columns_are_kept(scan, cohort, warned):
    sheet = cohort.text("sheet.csv", 'trait,description,category,trait_type\nqt,"LDL, direct",Lipids,NA\n')
    assert_same(scan(traits=None, trait_sheet=sheet, out=cohort / "run"), scan())
    notes = json.loads((cohort / "run/manifest.json").read_text())["traits"]["qt"]["notes"]
    assert notes == {"description": "LDL, direct", "category": "Lipids"}
    assert "column trait_type is only kept as a note. Name it type" in warned()
