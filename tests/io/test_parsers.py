"""Whatever a file holds, a parser ends in a result or in our own input error."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skatter import InputError
from skatter.engine.cluster.pool import read_cluster_file
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.shelves import SitesInMemory
from skatter.io.readers.batch import site_table
from skatter.io.readers.pgen import PgenReader
from skatter.io.readers.plink import read_plink_samples
from skatter.io.samples import Samples
from skatter.io.sets import variant_values
from skatter.io.sets.masks import read_masks
from skatter.io.tables.codings import read_trait
from skatter.io.tables.covariates import read_covariate
from skatter.io.tables.formats import open_table
from skatter.io.tables.loco import _of_kvik, prediction_files, read_predictions
from skatter.io.tables.sample_lists import read_sample_list
from skatter.io.tables.text import Hints
from skatter.io.text.lines import TEXT
from skatter.io.text.records import read_names
from skatter.options.declaration import parse
from skatter.options.scan import SetOptions
from skatter.runs.metaskat import MetaSkatFiles, crc32_mpeg2
from skatter.scan.planning.set_inputs import read_given_sets
from skatter.scan.planning.variant_fields import VariantFields
from tests.cohorts import ROOT

SITES = [
    ("1", 10, "rs1", "A", "G"),
    ("1", 10, "rs1", "A", "T"),
    ("1", 20, "rs2", "C", "CT"),
    ("X", 5, "rs3", "A", "G"),
    ("X", 9, "rs3", "A", "G"),
]
CATALOG = Catalog([SitesInMemory(site_table([(*site, True) for site in SITES]), 2)], "genotypes")
SAMPLES = Samples("genotypes", pa.array(["a", "b"], TEXT), pa.array(["f", "g"], TEXT))
MSSD = bytes.fromhex("115110c43c000000400000003f0000803f")


def table(path):
    opened = open_table(path, "trait", Hints(genotyped=SAMPLES))
    listed, columns = opened.load(opened.data_columns())
    columns = [read() for read in columns]
    SAMPLES.rows_in(listed)
    for column in columns:
        read_covariate(column, None)
    for column in columns[:1]:
        read_trait(column, "auto", None)


def variant_file(path):
    reader = PgenReader(str(path.with_suffix(".pgen")))
    reader.variant_suffixes, reader._check = (path.suffix,), lambda *_: None
    return [list(reader.site_blocks(partition)) for partition in reader.partitions(2)]


def sets(option):
    def read(path):
        fields = VariantFields((), (), CATALOG, for_staar=False)
        found = read_given_sets(parse(SetOptions, {option: path}), CATALOG, [], fields)
        return list(found.stretches(np.ones(len(found.names), bool), None))

    return read


PARSERS = {
    "table": (table, "FID\tIID\tx\ty\nf\ta\t1.5\tcase\ng\tb\t-9\tcontrol\n"),
    "CSV": (table, 'IID;x;y\n"a";1,5;0\nb;2,25;1\n'),
    "SetID": (sets("sets"), "G rs1\nG 1:20:C:CT\nH rs2\n"),
    "set list": (sets("sets"), "G 1 10 rs1,rs2\nH X 5 X:5:A:G\n"),
    "SAIGE": (sets("sets"), "G var rs1 rs2\nG anno lof syn\nG weight 1 2\n"),
    "BED": (sets("sets"), "chr1\t0\t15\tG\nX\t1\t9\tH\n"),
    "GTF": (sets("sets"), '1\tx\tgene\t1\t30\t.\t+\t.\tgene_id "G";\n'),
    "annotations": (sets("anno"), "rs1 G head LoF\nrs2 G tail missense\n"),
    "headerless table": (table, "f a 1.5 2020-01-02\ng b -9 2021-03-04\n"),
    "sets with a header": (sets("sets"), "SNP,weight,gene\nrs1,1,G\nrs2,2,G\n"),
    "refFlat": (sets("sets"), "G\tNM_1\tchr1\t+\t0\t30\t0\t30\t1\t0,\t30,\n"),
    "ranges": (sets("sets"), "G 1:1-15,1:18-30\n"),
    "GMMAT": (sets("sets"), "G\t1\t10\tA\tG\t1\nG\t1\t20\tC\tCT\t2\n"),
    "VEP": (
        sets("anno"),
        "#Uploaded_variation\tLocation\tAllele\tGene\tConsequence\nrs2\t1:20-21\tT\tG\tframeshift_variant\n",
    ),
    "afreq": (
        lambda path: variant_values.read_frequencies([path], CATALOG, singletons=False),
        "#CHROM ID REF ALT ALT_FREQS\n1 rs1 A G,T 0.1,0.2\n1 rs2 C CT nan\n",
    ),
    "masks": (lambda path: read_masks([path]), "M1 LoF\nM2 LoF,missense\n"),
    "weights": (lambda path: variant_values.read_weights([path], CATALOG), "rs1 0.5\nrs2 2\n"),
    "scores": (lambda path: variant_values.read_scores([path], CATALOG), "ID cadd\nrs1 0.5\nrs2 2\n"),
    "frequencies": (
        lambda path: variant_values.read_frequencies([path], CATALOG, singletons=False),
        "#ID ALT_FREQS\nrs1 0.5\n",
    ),
    "psam": (lambda path: read_plink_samples(str(path)), "#FID IID SEX y\nf a 1 2\ng b 2 1\n"),
    "pvar": (variant_file, "##x\n#CHROM POS ID REF ALT\n1 10 rs1 A G,T\n"),
    "sample list": (
        lambda path: SAMPLES.rows_in(read_sample_list(path, SAMPLES), repeats=True),
        "f a\ng b\n",
    ),
    "names": (read_names, "G\nH\n"),
    "LDAK-KVIK's predictions": (
        lambda path: _of_kvik(str(path), SAMPLES).row("0", np.arange(2)),
        "FID IID Chr1 Chr2\nf a 0.1 -0.2\ng b 0 0.3\n",
    ),
    "prediction list": (lambda path: prediction_files([str(path)]), "y step1.loco\n"),
    "predictions": (
        lambda path: read_predictions(str(path), SAMPLES).row("1", np.arange(2)),
        "FID_IID f_a g_b \n1 0.1 0.2 \n",
    ),
    "MInfo": (
        lambda path: MetaSkatFiles(str(path)).read(0),
        "#N=9\nSetID SNPID Score MAF MissingRate MajorAllele MinorAllele StartPOS\nG a 1 0.1 0 A G 1\nG b 2 "
        "0.2 0 A G 1\n",
    ),
    "cluster": (read_cluster_file, (ROOT / "deploy" / "slurm" / "cluster.yaml").read_text()),
}
PIECES = [
    *'\n\t ,;"#:.-=',
    "\r",
    "",
    "NA",
    "inf",
    "1e999",
    "0",
    "1",
    "9" * 30,
    "var",
    "weight",
    "IID",
    "chr",
    "é",
    "\u2212",
    "٣",
    "\0",
    "\ufeff",
    "rs3",
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.sampled_from([0, 0, 1, 1, 3, 12, 999]),
        st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=4),
    ),
    max_size=5,
)


@pytest.mark.parametrize("name", PARSERS)
@given(edits=EDITS)
def test_edited_files(tmp_path, name, edits):
    (read, sample), path = PARSERS[name], tmp_path / "input.MInfo"
    for suffix in (".MSSD", ".pgen"):
        path.with_suffix(suffix).write_bytes(MSSD)
    data = sample.encode()
    for where, cut, inserted in edits:
        at = int(where * len(data))
        data = data[:at] + inserted + data[at + cut :]
    path.write_bytes(data)
    parsed = False
    with suppress(InputError):
        read(path)
        parsed = True
    assert parsed or edits


def test_the_mssd_test_vector(tmp_path):
    assert crc32_mpeg2(b"123456789") == 0x0376E6E7
    (tmp_path / "x.MInfo").write_text(PARSERS["MInfo"][1])
    (tmp_path / "x.MSSD").write_bytes(MSSD)
    assert list(MetaSkatFiles(str(tmp_path / "x.MInfo")).read(0).pair_values) == [2, 0.5, 1]
    (tmp_path / "x.MSSD").write_bytes(MSSD[:-1] + b"\x40")
    with pytest.raises(InputError, match="checksum of set 'G' is wrong"):
        MetaSkatFiles(str(tmp_path / "x.MInfo")).read(0)
