"""Import, scan, kill and resume on a moto S3 server, through a separate scheduler with TLS."""

import pytest

import skatter
from tests.buckets import SECRET, served_bucket
from tests.cohorts import assert_same, command
from tests.processes import (
    ENVIRONMENT,
    Cluster,
    skatter_process,
    wait_for,
    write_certificate,
)


@pytest.fixture
def bucket():
    with served_bucket() as served:
        yield served


def tls_settings(folder):
    prefix = "DASK_DISTRIBUTED__COMM__"
    files = {
        f"{prefix}TLS__{role}__{kind}": str(folder / name)
        for role in ("SCHEDULER", "WORKER", "CLIENT")
        for kind, name in (("CERT", "tls.crt"), ("KEY", "tls.key"))
    }
    return {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(folder / "tls.crt"), **files}


def test_import_scan_kill_and_resume(cohort, bucket, faults, unbroken):
    """The bucket's requester pays, and only the command is told so."""
    bucket.requester_pays = True
    on_cluster = bucket.settings | tls_settings(write_certificate(cohort / "tls"))
    settings = on_cluster | {"FSSPEC_S3_REQUESTER_PAYS": "true"}

    def run(*arguments):
        return command(*arguments, env=ENVIRONMENT | settings)

    def objects(prefix):
        entries = bucket.resource.objects.filter(Prefix=prefix, RequestPayer="requester")
        return {entry.key: entry.get(RequestPayer="requester")["Body"].read() for entry in entries}

    with Cluster(cohort.folder, on_cluster | faults("pause:G2"), "tls") as cluster:
        where = ["--scheduler", cluster.address]
        importing = ["import", cohort / "cohort.bed", "--out", "s3://data/store", *where]
        with skatter_process(importing, cohort / "log", env=settings):  # with no worker yet, it waits
            wait_for(lambda: objects("store/importing/sources"))
        cluster.add_worker()
        assert run(*importing).returncode == 0
        assert not objects("store/importing")
        scanning = ["scan", "s3://data/store", *cohort.arguments()[2:-1], "s3://data/run", *where]
        with skatter_process(scanning, cohort / "log", env=settings):
            wait_for(lambda: (cohort / "paused").exists() and objects("run/parts"))
            second = run(*scanning)
            assert (second.returncode, "in use by another skatter run" in second.stderr) == (2, True)
        (cohort / "go").touch()
        resumed = run(*scanning)
    assert (resumed.returncode, "Resuming" in resumed.stderr) == (0, True)
    stored = objects("")
    assert stored["run/results.tsv"] == unbroken
    assert not any(
        SECRET.encode() in content for content in (*stored.values(), (cohort / "log").read_bytes())
    )
    assert "finished: 4 of 4" in run("status", "s3://data/run").stdout


def test_inputs_on_s3_and_a_folder_that_a_console_made(cohort, bucket, scan):
    bucket, settings = bucket.resource, bucket.settings
    records = cohort.records()
    for record, gene in zip(records, cohort.variants.set):
        record[6] = f"ANN=G|stop_gained|HIGH|{gene}|{gene}"
    vcf = cohort.write_vcf("anno.vcf", records, '\n##INFO=<ID=ANN,Number=.,Type=String,Description="">')
    names = " ".join(cohort.people.IID + "_" + cohort.people.IID)  # a VCF has no family IDs
    rows = (f"{chrom} {' '.join(map(str, cohort.people.age / chrom))}" for chrom in (1, 2))
    loco = cohort.text("qt.loco", "\n".join([f"FID_IID {names}", *rows]))
    listing = cohort.text("pred.list", "qt /long/gone/qt.loco\n")
    for path in (vcf, loco, listing):
        bucket.upload_file(path, f"in/{path.name}")
    bucket.put_object(Key="store/", Body=b"")
    inputs = ["--pheno", cohort / "pheno.tsv", "--traits", "qt", "--anno", "s3://data/in/anno.vcf"]
    for arguments in (
        ["import", "s3://data/in/*.vcf", "--out", "s3://data/store"],
        ["scan", "s3://data/store", *inputs, "--loco", "s3://data/in/pred.list", "--out", cohort / "run"],
    ):
        done = command(*arguments, env=ENVIRONMENT | settings)
        assert done.returncode == 0, done.stderr
    assert_same(skatter.read_results(cohort / "run"), scan(vcf, covar=None, loco=listing))
