import numpy as np

from tests.cohorts import command
from tests.io.test_object_store import bucket  # noqa: F401
from tests.processes import ENVIRONMENT, skatter_process, wait_for
from tests.steps.kinship.people import related_people, write_bed


def test_a_search_on_an_object_store_is_killed_and_resumes(bucket, tmp_path):  # noqa: F811
    objects, settings = bucket.resource.objects, bucket.settings
    bed = write_bed(tmp_path / "a.bed", np.hstack(related_people(200, 1200, 300)[1:]))
    arguments = ["kinship", bed, "--out", "s3://data/k.kin0"]
    with skatter_process(arguments, tmp_path / "log", env=settings) as process:
        wait_for(lambda: list(objects.filter(Prefix="k.kin0.work/carriers")) or process.poll() is not None)
        process.kill()
        process.wait()
    done = command(*arguments, env=ENVIRONMENT | settings)
    assert done.returncode == 0, done.stderr
    assert [item.key for item in objects.all()] == ["k.kin0", "k.kin0.json"]
    command("kinship", bed, "--out", tmp_path / "whole.kin0")
    assert bucket.resource.Object("k.kin0").get()["Body"].read() == (tmp_path / "whole.kin0").read_bytes()
