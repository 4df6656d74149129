import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from skatter import InputError
from skatter.io.kinship import dense, matrices
from skatter.io.kinship.files import kinship_files, read_kinship
from skatter.io.kinship.pedigree import pedigree_pairs_among
from skatter.io.readers.plink import read_plink_samples
from skatter.io.samples import Samples
from skatter.io.text import decoding
from skatter.io.text.lines import TEXT
from tests.cohorts import DATA


def people(iid, fid=None):
    return Samples("cohort", pa.array(list(iid), TEXT), fid and pa.array(list(fid), TEXT))


ABCD = people("abcd", "FFGG")
EXPECTED = np.array([[1, 0.5, 0.25, 0], [0.5, 1, 0, 0], [0.25, 0, 1, 0], [0, 0, 0, 1]])
DENSE = pd.DataFrame(EXPECTED, list("abcd"), list("abcd")).iloc[::-1, ::-1]
HEADER = "IID1 IID2 KINSHIP\n"
MTX = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.fixture
def read(tmp_path):
    """Writes the files, and reads all but the lists of samples."""

    def run(files, samples=ABCD):
        files = {"k": files} if isinstance(files, str) else files
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        given = [str(tmp_path / name) for name in files if not name.endswith((".id", ".txt"))]
        return read_kinship(given, samples).toarray()

    return run


@pytest.mark.parametrize(
    "files",
    [
        "#FID1\tIID1\tFID2\tIID2\tNSNP\tKINSHIP\nF\tb\tF\ta\t9\t0.25\nG\tc\tF\ta\t9\t0.125\n",
        "#IID1\tSID1\tIID2\tSID2\tKINSHIP\nb\t0\ta\t0\t0.25\nc\t0\ta\t0\t0.125\n",
        "#FID1\tID1\tFID2\tID2\tKinship\r\nF\tb\tF\ta\t0.25\r\nG c F a 0.125",
        "ID1 ID2 HetHet IBS0 Kinship\na b 0 0 0.25\nc a 0 0 0.125\n-1 d 0 0 0.25\n-1 d 0 0 .1\nc d 0 0 -1\n",
        "i.s\tj.s\tkin\na\tb\t2.5000e-01\na\tc\t1.2500e-01\n",
        '"ID1","ID2","kin"\n"a","b",0.25\n"a","c",0.125\n',
        '"","ID1","ID2","kin"\n"1","a","b",0.25\n"2","a","c",0.125\n',
        '"ID1" "ID2" "kin"\n"1" "a" "b" 0.25\n"2" "a" "c" 0.125\n',
        "Our relatives\n\nIID1;IID2;KINSHIP;note\na;b;0,25;full sibs\na;c;0,125;\n",
        " FID1 IID1 FID2 IID2 RT    EZ  PI_HAT\n    F    a    F    b FS   0.5  0.5000\n F a G c UN NA 0.25\n",
        'i\tj\tkin\n{"s":"a"}\t{"s":"b"}\t2.5000e-01\n{"s":"a"}\t{"s":"c"}\t1.2500e-01\n',
        'i\tj\tibd\na\tb\t{"Z0":0.25,"PI_HAT":0.5}\na\tc\t{"Z0":0.5,"PI_HAT":0.25}\n',
        "s_1\ts\tphi\na\ta\t0.5\na\tb\t0.25\nb\ta\t0.25\nc\ta\t0.125\nd\ta\t-0.02\n",
        "FID1\tID1\tFID2\tID2\tIBD1Seg\tIBD2Seg\tPropIBD\tInfType\n"
        "F\ta\tF\tb\t1\t0\t.5\tPO\nF\ta\tG\tc\t.5\t0\t.25\t2nd\n",
        {
            "k.kin": "FID\tID1\tID2\tN_SNP\tZ0\tPhi\tKinship\tPropIBD\nF\ta\tb\t9\t0\t0\t0.25\t0.4\n",
            "k.kin0": "FID1\tID1\tFID2\tID2\tN_SNP\tKinship\nF\ta\tG\tc\t9\t0.125\nF\ta\tG\td\t9\t-0.01\n",
        },
        HEADER + "a b 0.25\nb a 0.25\na a 0.5\na c 0.125\na d nan\nb d -inf\nc d -nan\nb c 0.0313\nz a .25\n"
        "b c -0.01\n",
        {
            "k.grm.sp": "0\t0\t1\n1\t0\t0.25\n1\t1\t1\n2\t1\t0.5\n2\t2\t1\n3\t2\t0.5\n3\t3\t1\n",
            "k.grm.id": "G\tc\nF\ta\nF\tb\nZ\tz\n",
        },
        {
            "k.mtx": MTX + "% note\n3 3 5\n1 1 1\n2 1 .25\n2 2 1\n3 2 .5\n3 3 1\n",
            "k.mtx.sampleIDs.txt": "c\na\nb\n",
        },
        {"k.grm.sp": "0;0;1\n1;0;0,5\n1;1;1\n2;0;0,25\n2;2;1\n", "k.grm.id": "FID;IID\nF;a\nF;b\nG;c\n"},
        {"k.grm": "1 1 9 1\n2 1 9 .5\n2 2 9 1\n3 1 9 .25\n3 2 9 0\n3 3 9 1\n", "k.grm.id": "a\nb\nc\n"},
        {"k.rel": "1\n0.5\t1\n0.25\t0\t1\n", "k.rel.id": "#IID\na\nb\nc\n"},
        {"k.king": "0.25\n0.125\t0.01\n-0.1\t-inf\t0\n", "k.king.id": "#IID\na\nb\nc\nd\n"},
        DENSE.to_csv(),
        DENSE.to_csv(sep=" ", index_label=False, quoting=2),
        DENSE.to_csv(sep="\t", index=False),
        DENSE.to_csv(sep="\t", header=False),
        "Kinships\n" + (DENSE / 2).to_csv(sep=";", decimal=",", index_label="ID"),
        (DENSE / 4).loc[list("abcd"), list("abcd")].to_csv(sep="\t", header=False, index=False),
    ],
)
@pytest.mark.parametrize("block", [16, 1 << 20])
def test_every_layout_gives_the_same_matrix(read, files, block, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", block)
    assert np.array_equal(read(files), EXPECTED)


def test_the_log_counts_what_is_left_out(read, caplog):
    read(HEADER + "a b 0.25\nb a 0.25\na d nan\nb c 0.03\nz a 0.25\n")
    for words in (
        "5 pairs",
        "1 of the 5 samples",
        "no estimate",
        "third degree (0.0442)",
        "1 entries repeat",
    ):
        assert words in caplog.text
    assert "1 pairs of genotyped relatives: 1 first degree" in caplog.text


def test_distant_kinships_are_kept_if_exact_or_from_a_grm(read):
    assert read(HEADER + "a b 0.03125\nc d 0.0156\na d 0\n")[0, 1] == 0.0625
    assert read(HEADER + "a b 0.03125\nc d 0.0171\n")[0, 1] == 0
    grm = read({"k.grm.sp": "0 0 1.1\n1 0 -0.01\n1 1 0.9\n", "k.grm.id": "F a\nF b\n"})
    assert grm[:2, :2].tolist() == [[1.1, -0.01], [-0.01, 0.9]]


def test_a_sample_under_another_fid_is_named(read, warned):
    assert read("FID1 IID1 FID2 IID2 KINSHIP\nF a F b 0.25\nF a F c 0.125\n")[0, 2] == 0
    assert "'F c' is 'G c' in cohort" in warned()


def test_no_relatives(read, warned):
    assert np.array_equal(read("#FID1\tIID1\tFID2\tIID2\tKINSHIP\n"), np.eye(4))
    assert "no two genotyped samples are related" in warned()
    pattern = MTX.replace("real", "pattern") + "2 2 2\n1 1\n2 2\n"
    assert np.array_equal(read({"k.mtx": pattern, "k.mtx.sampleIDs.txt": "a\nb\n"}), np.eye(4))
    assert "2 genotyped samples, such as 'G c', are not in" in warned()


def test_a_study_of_twins_is_read_with_a_warning(read, warned):
    assert read(HEADER + "a b 0.5\nc d 0.499\n")[0, 1] == 1
    assert "wrong scale" in warned()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (HEADER + "a b 0.25\nb a 0.125\n", "k, line 3: 'F b' and 'F a' have a kinship of 0.125, .*k, line 2"),
        ({"k": HEADER + "a b 0.001\n", "l": HEADER + "a b 0.25\n"}, "l, line 2: .*k, line 2"),
        (HEADER + "a b 1\n", "line 2: the kinship is 1. .*halve"),
        (HEADER + "a b 0.25\na a 1\n", "line 3: a sample's kinship with itself is 1"),
        (HEADER + "a b 0.5\na c 0.5\n", "line 2: .*identical to two"),
        (HEADER + "a b high\n", "line 2: the kinship must be a number, not 'high'"),
        (HEADER + "a b 0.25\na c\n", "line 3: it has 2 fields"),
        (HEADER + "x y 0.25\n", r"such as 'F a'.*such as 'x'"),
        ("IID1 IID2 DST\n", "line 1: the header has no KINSHIP"),
        ("F a F b 0.25\n", "line 1: .*no known kinship file"),
        ("", "empty"),
        ("0 0 1\n", "must be listed in .*k.id"),
        ({"k.grm.sp": "1 1 1\n2 2 1\n", "k.grm.id": "F a\nF b\n"}, "line 2: .*from 0 to 1"),
        ({"k.grm.sp": "0 0 .5\n1 1 .5\n", "k.grm.id": "F a\nF b\n"}, "diagonal is about 0.5"),
        ({"k.grm.sp": "0 0 1\n1 0 nan\n", "k.grm.id": "F a\nF b\n"}, "line 2: the value must be a number"),
        ({"k.grm.sp": "0 0 1\n", "k.grm.id": "F a\nF a\n"}, "stands twice, at line 1 and line 2"),
        ({"k.mtx": MTX + "2 2 3\n1 1 1\n", "k.mtx.sampleIDs.txt": "a\nb\n"}, "3 entries are declared"),
        ({"k.mtx": MTX + "3 3 1\n1 1 1\n", "k.mtx.sampleIDs.txt": "a\nb\n"}, "3 by 3, but .* lists 2"),
        (DENSE[:3].to_csv(), "ends after 3 of its 4 rows"),
        (DENSE.set_axis(list("abcd")).to_csv(), "different orders"),
        (",a,b\na,1,0.5\nb,0.25,1\n", "line 3: 'F b' and 'F a' have a kinship of 0.125"),
        ({"k.grm.bin": "12345678", "k.grm.id": "F a\nF b\n"}, "has 8 bytes, which is no matrix of the 2"),
        ("F z a 0 1 0\nF a b 0 1 0\nF b a 0 1 0\n", "line 2: 'F a' is their own ancestor"),
        ("F a 0 0 1 0\nF a 0 0 1 0\n", "stands twice"),
        ("#IID SEX\na 1\n", "no PAT or MAT"),
    ],
)
def test_bad_files_are_named_with_their_cause(read, files, message):
    with pytest.raises(InputError, match=message):
        read(files)


def test_a_grm_is_found_by_any_of_its_names(tmp_path):
    (tmp_path / "k.grm.sp.gz").write_bytes(gzip.compress(b"0 0 1\n"))
    (tmp_path / "k.grm.id").write_text("F a\n")
    for name in ("k", "k.grm", "k.grm.id", "k.grm.sp.gz"):
        assert kinship_files(str(tmp_path / name)) == [
            str(tmp_path / "k.grm.sp.gz"),
            str(tmp_path / "k.grm.id"),
        ]
    with pytest.raises(InputError, match="absent: there is no such file"):
        kinship_files(str(tmp_path / "absent"))


def test_an_inbred_shuffled_pedigree_agrees_with_the_recursion(read):
    rng, n = np.random.default_rng(0), 60
    parents = [rng.choice(i, 2, replace=False) if i > 5 else np.array([-1, -1]) for i in range(n)]
    parents[20][1] = -1
    dense = np.zeros((n + 1, n + 1))
    for i, (f, m) in enumerate(parents):
        dense[i, :i] = dense[:i, i] = (dense[f, :i] + dense[m, :i]) / 2
        dense[i, i] = 1 + dense[f, m] / 2
    name = [f"p{i}" for i in range(n)] + ["0"]
    rows = [f"F {name[i]} {name[parents[i][0]]} {name[parents[i][1]]} 0 -9\n" for i in range(3, n)]
    chosen = np.append(0, 1 + rng.permutation(n - 1)[:40])  # the first is genotyped, and has no row
    for fid in (None, "F" * 41):
        found = read("".join(rng.permutation(rows)), people([name[i] for i in chosen], fid))
        assert found == pytest.approx(dense[np.ix_(chosen, chosen)], abs=1e-14)
    assert found.diagonal().max() > 1.1


def test_parents_are_looked_for_in_the_family(read, warned):
    assert read("F a 1 2 0 0\nF b 1 2 0 0\nG c 1 2 0 0\nG d a 0 0 0\n")[0].tolist() == [1, 0.5, 0, 0]
    assert "line 4: a parent's only row is under another FID" in warned()
    assert read("a a 0 0 0 0\nb b a 0 0 0\n", people("ab", "ab"))[0, 1] == 0.5
    assert read("#IID PAT MAT\na NA NA\nb NA NA\nc a b\n")[2].tolist() == [0.5, 0.5, 1, 0]


def test_counting_analysed_relatives(tmp_path):
    path = tmp_path / "k.fam"
    path.write_text("F a 0 0 1 0\nF b a m 1 0\nF c a m 1 0\nF d a 0 1 0\nF e 0 0 1 0\n")
    samples = people("edcba", "FFFFF")
    assert pedigree_pairs_among(str(path), samples, np.ones(5, bool)) == 6
    assert pedigree_pairs_among(str(path), samples, np.array([1, 0, 1, 1, 0], bool)) == 1
    path.write_text("#IID SEX\na 1\n")
    assert pedigree_pairs_among(str(path), samples, np.ones(5, bool)) == 0


def test_plink2s_own_table(cohort, tool):
    tool("plink2 --bfile cohort --make-king-table zs cols=+sid --threads 1 --memory 700 --out k")
    found = read_kinship([str(cohort / "k.kin0.zst")], read_plink_samples(str(cohort / "cohort.fam")))
    assert found.nnz > 400 and found.data.min() >= 0.088


def test_the_reference_families_agree_in_four_formats():
    folder = DATA / "families"
    samples = read_plink_samples(str(folder / "cohort.fam"))
    names = ("kinship.kin0", "kinship", "kinship.mtx", "cohort.fam")
    table, gcta, saige, pedigree = (read_kinship([str(folder / name)], samples) for name in names)
    assert abs(table - gcta).max() == abs(table - saige).max() == 0
    assert set(table[(table != pedigree).nonzero()]) <= {1}  # a .fam cannot mark identical twins


def test_plinks_own_matrices(cohort, tool, monkeypatch, warned):
    samples = read_plink_samples(str(cohort / "cohort.fam"))

    def made(option, name):
        tool(f"plink2 --bfile cohort --maf 0.02 {option} --threads 1 --memory 700 --out k")
        return sparse.csr_array(read_kinship([str(cohort / name)], samples)).toarray()

    grm = made("--make-rel square", "k.rel")
    assert grm == pytest.approx(np.loadtxt(cohort / "k.rel"))
    forms = {"--make-grm-bin": "k", "--make-grm-list zs": "k.grm.zst", "--make-rel bin": "k.rel.bin"}
    for option, name in (forms | {"--make-rel triangle": "k.rel.id"}).items():
        assert made(option, name) == pytest.approx(grm, rel=1e-4, abs=1e-6)
    table = made("--make-king-table", "k.kin0")
    for option, name in {"": "k.king", "square": "k.king", "triangle bin4": "k.king.bin"}.items():
        assert made(f"--make-king {option}", name) == pytest.approx(table, abs=1e-5)
    monkeypatch.setattr(matrices, "LARGEST_DENSE", 100)
    monkeypatch.setattr(dense, "LARGEST_FULL", 100)
    assert np.count_nonzero(made("--make-grm-bin", "k.grm.bin")) < np.count_nonzero(grm) / 2
    assert "its pairs below the third degree are taken as unrelated" in warned()


def test_a_pedigree_saved_by_a_spreadsheet(read):
    for text in ("FID;IID;PAT;MAT\nF;a;;\nF;b;a;\n", 'Our families\n"F","a",0,0,1,0\n"F","b","a",0,1,0\n'):
        assert read(text)[0].tolist() == [1, 0.5, 0, 0]
    assert read("IID,PAT,MAT\n1,0.0,0.0\n2,1.0,0.0\n3,0.0,0.0\n", people("123"))[0].tolist() == [1, 0.5, 0]


def test_a_matrix_and_its_id_file_must_agree_on_the_order(read):
    text = DENSE.to_csv(sep="\t")
    np.testing.assert_allclose(read({"k.rel": text, "k.rel.id": "d\nc\nb\na\n"}), EXPECTED)
    with pytest.raises(InputError, match=r"sample 1 is d here, but a in .*k\.rel\.id"):
        read({"k.rel": text, "k.rel.id": "a\nb\nc\nd\n"})
