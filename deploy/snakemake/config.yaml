# Copy this to the folder in which to work, and there run
#   snakemake --snakefile /path/to/Snakefile --configfile config.yaml --cores 8
genotypes: exome/chr{chromosome}.pgen   # or a pattern, such as blocks/chr{chromosome}_b*.vcf.gz
# The last is scanned first, and fits the null models for the others, so let it be a small one.
chromosomes: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22]
# array: array.bed   # common variants on the same build, for the steps and hits; by default, the genotypes' own
steps: [kinship, pca, polygenic]

# Options, as on the command line.
import_options: ""
trait_options: --pheno pheno.tsv --covar covar.tsv   # those that `polygenic` and `scan` share
scan_options: --anno anno.txt --masks masks.txt --max-maf 0.01,0.001
# export_options: --format saige --hide-counts-below 21

cores: 8   # for each job
