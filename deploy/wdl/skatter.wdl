version 1.0

# From genotype files to one report, with a task for each chromosome. inputs.json is an example.
# Folders pass between tasks as tar files. All but the export hold individual data.

struct Machine {
  String image
  Int cores
  Int memory_gb
  Int disk_gb
}

workflow skatter {
  input {
    String image
    Array[String] chromosomes
    Array[Array[File]] genotypes
    Array[File] array = []
    Array[File] tables
    Boolean kinship = true
    Boolean pca = true
    Boolean polygenic = true
    String import_options = ""
    String trait_options
    String scan_options
    String export_options = ""
    Int cores = 8
    Int memory_gb = 24
    Int disk_gb = 200
  }

  parameter_meta {
    image: "Built from deploy/Dockerfile."
    chromosomes: "The last is scanned first, and fits the null models for the others, so let it be a small one."
    genotypes: "For each chromosome, its files and those that go beside them, such as a .pvar and a .psam."
    array: "Common variants on the same build, for the steps and hits. By default, the genotypes' own."
    tables: "Every file that an option names. The option gives its name with no folder."
    trait_options: "The options that `skatter polygenic` and `skatter scan` share."
    export_options: "If there are any, the merged run is exported with them."
  }

  Machine machine = object {image: image, cores: cores, memory_gb: memory_gb, disk_gb: disk_gb}

  # Indexing fails if either list is the shorter, so no chromosome is lost in silence.
  Int n_chromosomes = if length(genotypes) > length(chromosomes) then length(genotypes) else length(chromosomes)
  Int last = n_chromosomes - 1

  scatter (number in range(n_chromosomes)) {
    call import_genotypes {
      input: name = chromosomes[number], files = genotypes[number], tables = tables, options = import_options,
        machine = machine
    }
  }

  if (length(array) > 0) {
    call import_genotypes as import_array {
      input: name = "array", files = array, tables = [], options = "", machine = machine
    }
  }
  Array[File] array_store = select_all([import_array.store])

  call steps {
    input: stores = if length(array) > 0 then array_store else import_genotypes.store, tables = tables,
      kinship = kinship, pca = pca, polygenic = polygenic, options = trait_options, machine = machine
  }
  String all_options = "~{trait_options} ~{steps.scan_options} ~{scan_options}"

  call scan as first_scan {
    input: chromosome = chromosomes[last], tables = tables, options = all_options, machine = machine,
      folders = flatten([[import_genotypes.store[last], steps.made], array_store])
  }

  scatter (other in range(last)) {
    call scan {
      input: chromosome = chromosomes[other], tables = tables, options = all_options, machine = machine,
        folders = flatten([[import_genotypes.store[other], steps.made, first_scan.null_models], array_store])
    }
  }

  call merge {
    input: runs = flatten([scan.run, [first_scan.run]]), export_options = export_options, machine = machine
  }

  output {
    File report = merge.report
    File results = merge.results
    File hits = merge.hits
    File run = merge.run
    File made_by_steps = steps.made
    Array[File] exported = merge.exported
  }
}

task import_genotypes {
  input {
    String name
    Array[File] files
    Array[File] tables
    String options
    Machine machine
  }

  command <<<
    set -euo pipefail
    mkdir given
    for file in "~{sep='" "' files}"; do ln -s "$file" given/; done
    for file in "~{sep='" "' tables}"; do [ -z "$file" ] || ln -s "$file" .; done
    find given | grep -E '\.(bed|pgen|bgen|bcf|vcf|vcf\.b?gz)$' | sort -V > given.txt
    skatter import given.txt ~{options} --workers ~{machine.cores} --out "stores/~{name}.zarr"
    tar -cf "store-~{name}.tar" stores
  >>>

  output {
    File store = "store-~{name}.tar"
  }

  runtime {
    docker: machine.image
    cpu: machine.cores
    memory: "~{machine.memory_gb} GB"
    disks: "local-disk ~{machine.disk_gb} SSD"
  }
}

task steps {
  input {
    Array[File] stores
    Array[File] tables
    Boolean kinship
    Boolean pca
    Boolean polygenic
    String options
    Machine machine
  }

  command <<<
    set -euo pipefail
    for file in "~{sep='" "' stores}"; do tar -xf "$file"; done
    for file in "~{sep='" "' tables}"; do ln -s "$file" .; done
    mapfile -t stores < <(find stores -maxdepth 1 -name '*.zarr' | sort -V)
    mkdir steps
    made=()
    if ~{kinship}; then
      skatter kinship "${stores[@]}" --workers ~{machine.cores} --out steps/relatives.kin0
      made+=(--kinship steps/relatives.kin0)
    fi
    if ~{pca}; then
      skatter pca "${stores[@]}" --workers ~{machine.cores} --out steps/pcs.tsv
      made+=(--pcs steps/pcs.tsv)
    fi
    if ~{polygenic}; then
      skatter polygenic "${stores[@]}" ~{options} "${made[@]}" --workers ~{machine.cores} --out steps/polygenic
      made+=(--loco steps/polygenic)
    fi
    echo "${made[@]}" > scan-options.txt
    tar -cf steps.tar steps
  >>>

  output {
    File made = "steps.tar"
    String scan_options = read_string("scan-options.txt")
  }

  runtime {
    docker: machine.image
    cpu: machine.cores
    memory: "~{machine.memory_gb} GB"
    disks: "local-disk ~{machine.disk_gb} SSD"
  }
}

task scan {
  input {
    String chromosome
    Array[File] folders
    Array[File] tables
    String options
    Machine machine
  }

  command <<<
    set -euo pipefail
    for file in "~{sep='" "' folders}"; do tar -xf "$file"; done
    for file in "~{sep='" "' tables}"; do ln -s "$file" .; done
    stores=("stores/~{chromosome}.zarr")
    if [ -d stores/array.zarr ]; then stores+=(stores/array.zarr); fi
    skatter scan "${stores[@]}" --regions "~{chromosome}" ~{options} --null-models null-models \
      --no-report --no-tables --workers ~{machine.cores} --out "runs/~{chromosome}"
    tar -cf "run-~{chromosome}.tar" runs
    tar -cf null-models.tar null-models
  >>>

  output {
    File run = "run-~{chromosome}.tar"
    File null_models = "null-models.tar"
  }

  runtime {
    docker: machine.image
    cpu: machine.cores
    memory: "~{machine.memory_gb} GB"
    disks: "local-disk ~{machine.disk_gb} SSD"
  }
}

task merge {
  input {
    Array[File] runs
    String export_options
    Machine machine
  }

  command <<<
    set -euo pipefail
    for file in "~{sep='" "' runs}"; do tar -xf "$file"; done
    skatter merge runs/* --workers ~{machine.cores} --out run
    tar -cf run.tar run
    if ~{export_options != ""}; then skatter export run ~{export_options} --out export; fi
  >>>

  output {
    File report = "run/report.html"
    File results = "run/results.tsv"
    File hits = "run/hits.tsv"
    File run = "run.tar"
    Array[File] exported = glob("export/*")
  }

  runtime {
    docker: machine.image
    cpu: machine.cores
    memory: "~{machine.memory_gb} GB"
    disks: "local-disk ~{machine.disk_gb} SSD"
  }
}
