"""What ends each command's --help."""

# Loading the tests themselves, for their names, would make --help slow.
SCAN_TESTS = (
    *("burden", "skat", "skato", "skato-lee", "burden-lrt", "burden-max", "burden-recessive"),
    *("skat-ibs", "skat-quadratic", "chen-c", "chen-fisher", "mist-f", "mist-t", "mist-mean", "mist-var"),
    *("burden-c", "skat-c", "burden-a", "skat-a", "burden-a-reverse", "skat-a-reverse", "burden-f", "skat-f"),
    *("cmc", "acat-v", "acat-o", "staar-b", "staar-s", "staar-a", "staar-o", "burden-gxe", "skat-gxe"),
    *("skat-unitless", "cauchy", "omnibus"),
)
META_TESTS = (
    *("burden", "hom-skat", "hom-skato", "het-skat", "het-skato", "burden-re", "fisher", "stouffer"),
    *("staar-b", "staar-s", "staar-a", "staar-o", "omnibus"),
)

_COHORT = "cohort.zarr --pheno pheno.tsv --covar covar.tsv --anno anno.txt --masks masks.txt"
EXAMPLES = {
    "demo": "skatter demo",
    "import": "skatter import chr*.vcf.gz --min-gq 20 --min-dp 10 --out cohort.zarr",
    "info": "skatter info cohort.zarr --verify",
    "qc": "skatter qc cohort.zarr array.zarr --out qc.tsv",
    "kinship": "skatter kinship cohort.zarr --out relatives.kin0",
    "pca": "skatter pca cohort.zarr array.zarr --out pcs.tsv",
    "polygenic": "skatter polygenic array.zarr --pheno pheno.tsv --covar covar.tsv --out scores",
    "scan": f"skatter scan {_COHORT} --max-maf 0.01 --out run",
    "status": "skatter status run",
    "merge": "skatter merge runs/chr* --out run",
    "carriers": "skatter carriers run --set LDLR --out carriers.tsv",
    "meta": "skatter meta north/summaries south/summaries --max-maf 0.01 --out pooled",
    "replicate": "skatter replicate discovery other --out replication.tsv",
    "report": "skatter report run --plots pdf",
    "export": "skatter export run --format saige --hide-counts-below 21 --out shared",
    "simulate": "skatter simulate --samples 5000 --genes 200 --out cohort",
    "power": "skatter power --case-share 0.5 --effect 0.4",
    "compile": "skatter compile",
}


def epilog(command: str) -> str:
    tests = {"scan": SCAN_TESTS, "meta": META_TESTS}.get(command)
    return (f"Tests: {', '.join(tests)}.\n\n" if tests else "") + f"Example:\n\n{EXAMPLES[command]}"
