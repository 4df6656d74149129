"""A cohort's scores and LD in other tools' layouts, computed densely and written plainly."""

import struct
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


def block(data):
    """One of bgzip's blocks."""
    packed = zlib.compress(data, wbits=-15)
    return (
        END[:16]
        + struct.pack("<H", len(packed) + 25)
        + packed
        + struct.pack("<2I", zlib.crc32(data), len(data))
    )


def integers(*values):
    return struct.pack(f"<{len(values)}i", *values)


@dataclass
class Scored:
    """One trait of a cohort with no missing call, and with no covariate but the mean."""

    variants: pd.DataFrame
    calls: np.ndarray
    trait: str
    values: np.ndarray

    @classmethod
    def of(cls, cohort, samples, trait):
        calls = cohort.genotypes[samples]
        varies = calls.std(0) > 0
        variants = cohort.variants[varies].reset_index(drop=True)
        return cls(variants, calls[:, varies], trait, cohort.people[trait].to_numpy()[samples])

    def __post_init__(self):
        self.n, self.is_binary = len(self.calls), self.trait == "bt"
        centred, spread = self.calls - self.calls.mean(0), self.values.var(ddof=not self.is_binary)
        self.scores = centred.T @ self.values / (1 if self.is_binary else spread)
        self.covariance = centred.T @ centred * (spread if self.is_binary else 1 / spread)
        self.scale = 1 if self.is_binary else spread**0.5
        self.variances, self.frequency = self.covariance.diagonal(), self.calls.mean(0) / 2
        self.p = stats.chi2.sf(self.scores**2 / self.variances, 1)
        self.cases = self.values == 1 if self.is_binary else np.ones(self.n, bool)

    def counts(self, people):
        return [(self.calls[people] == copies).sum(0) for copies in range(3)]

    def site(self, *names):
        return dict(zip(names, (self.variants[name] for name in ("chrom", "position", "ref", "alt"))))

    def write(self, path, columns, preamble="", trailer=""):
        path.parent.mkdir(exist_ok=True)
        text = pd.DataFrame(columns).to_csv(sep="\t", index=False, float_format="%.8g", na_rep="NA")
        path.write_text(preamble + text + trailer)

    def write_regenie(self, folder, buffer=(), packed="f", is_corrected=False):
        """`buffer` has IDs that are in no gene. `is_corrected` inflates the variances of large scores."""
        beta, variances = self.scores / self.variances, self.variances * self.scale**2
        variances = np.where(is_corrected & (self.p < 0.05), 1.5 * variances, variances)
        columns = {"Name": self.variants.id, **self.site("Chr", "Pos", "Ref", "Alt"), "Trait": self.trait}
        columns |= {
            "Cohort": "C",
            "Model": "ADD-FIRTH" if is_corrected else "ADD-LOG" if self.is_binary else "ADD-LR",
        }
        columns |= dict.fromkeys(
            ["Effect", "LCI_Effect", "UCI_Effect"], np.exp(beta) if self.is_binary else beta
        )
        columns |= {"Pval": self.p, "AAF": self.frequency}
        for name, people in (("Cases", self.cases), ("Controls", ~self.cases)):
            names = f"Num_{name}", f"{name}_Ref", f"{name}_Het", f"{name}_Alt"
            columns |= dict(
                zip(names, [people.sum(), *self.counts(people)] if people.any() else [np.nan] * 4)
            )
        columns["Info"] = [
            f"REGENIE_BETA={b};SCORE={u};SKATV={v};LOG10P=1"
            for b, u, v in zip(beta, self.scores * self.scale, variances)
        ]
        self.write(folder / f"step2_{self.trait}.regenie", columns)
        for chrom, variants in self.variants.groupby("chrom"):
            self._write_remeta(folder / f"chr{chrom}.remeta", variants, variants.id.isin(buffer), packed)

    def _write_remeta(self, stem, variants, in_buffer, packed):
        r, variances, near = (
            np.corrcoef(self.calls.T),
            self.calls.var(0).astype("<f4"),
            variants.index[in_buffer],
        )

        def cell(column, value):
            whole = {"f": value, "h": round(value * 2**15), "b": round(value * 2**7)}[packed]
            return struct.pack("<i", column) + (
                struct.pack("<f", whole) if packed == "f" else np.array(whole).astype(packed).tobytes()
            )

        genes, index, numbers = block(b"remetaLD.v1.1"), "", [7 + 3 * k for k in range(len(near))][::-1]
        for name, members in variants[~in_buffer].groupby("set"):
            at, size = members.index, len(members)
            index += (
                f"{name}\t{len(genes) << 16}\t21\t{','.join(members.id)}\t{','.join(variants.id[near])}\n"
            )
            pairs = [struct.pack("<iif", i, j, r[at[i], at[j]]) for i in range(size) for j in range(i)]
            cross = [integers(i) + cell(j, r[at[i], c]) for i in range(size) for j, c in enumerate(near)]
            parts = [
                integers(size, len(pairs), 0),
                variances[at].tobytes(),
                *pairs,
                integers(size, len(near), len(cross), 0),
            ]
            genes += block(b"".join([*parts, variances[near].tobytes(), integers(*numbers, 1), *cross]))
        rows = b"".join(
            integers(-2, i, numbers[i]) + b"".join(cell(numbers[j], r[near[i], near[j]]) for j in range(i))
            for i in range(1, len(near))
        )
        buffer = block(b"remetaLD.v1.1" + integers(struct.calcsize(packed), -3, -1) + rows)
        for suffix, data in (("gene.ld", genes), ("buffer.ld", buffer), ("ld.idx.gz", block(index.encode()))):
            stem.with_name(f"{stem.name}.{suffix}").write_bytes(data + END)

    def write_saige(self, folder, is_joined=False):
        columns = {**self.site("CHR", "POS", "Allele1", "Allele2"), "MarkerID": self.variants.id}
        columns |= {"AC_Allele2": self.calls.sum(0), "AF_Allele2": self.frequency, "Tstat": self.scores}
        columns |= {"var": self.variances, "p.value": self.p}
        if self.is_binary:
            columns |= {"AF_case": self.calls[self.cases].mean(0) / 2}
            for name, people in (("case", self.cases), ("ctrl", ~self.cases)):
                _, het, hom = self.counts(people)
                columns |= {f"N_{name}": people.sum(), f"N_{name}_het": het, f"N_{name}_hom": hom}
        self.write(folder / "variants.txt", columns if self.is_binary else columns | {"N": self.n})
        is_turned, variants = self.frequency > 0.5, self.variants
        alleles = np.where(is_turned, [variants.alt, variants.ref], [variants.ref, variants.alt])
        markers = {**self.site("CHR", "POS"), "Major_Allele": alleles[0], "Minor_Allele": alleles[1]}
        markers |= {"MAC": self.calls.sum(0), "N": self.n, "Missing_rate": 0, "Set": variants.set}
        self.write(folder / "ld.marker_info.txt", markers | {"Index": variants.groupby("set").cumcount()})
        minor, joined, index = np.where(is_turned, 2 - self.calls, self.calls).astype(int), [], ""
        for name, members in variants.groupby("set"):
            products = minor[:, members.index].T @ minor[:, members.index]
            products = np.tril(products) if is_joined else products
            lines = [f"{i} {j} {products[i, j]}\n" for j, i in zip(*np.nonzero(products.T))]
            index += f"{len(joined)} {len(joined) + len(lines) - 1} {name}\n"
            joined += lines
            if not is_joined:
                (folder / f"ld_{name}.txt").write_text("".join(lines))
        if is_joined:
            (folder / "ld.LDmat.txt").write_text("".join(joined))
            (folder / "ld.index.txt").write_text(index)

    def write_raremetal(self, folder, as_rvtests=False):
        groups = [np.ones(self.n, bool), *[self.cases, ~self.cases] * self.is_binary]

        def joined(parts):
            return [":".join(f"{value:g}" for value in values) for values in zip(*parts)]

        columns = {
            **self.site("CHROM" if as_rvtests else "#CHROM", "POS", "REF", "ALT"),
            "N_INFORMATIVE": self.n,
        }
        columns |= {
            "INFORMATIVE_ALT_AC": joined(self.calls[people].sum(0) for people in groups),
            "CALL_RATE": 1,
        }
        columns |= dict(zip(["N_REF", "N_HET", "N_ALT"], map(joined, zip(*map(self.counts, groups)))))
        columns |= {"U_STAT": self.scores, "SQRT_V_STAT": self.variances**0.5, "PVALUE": self.p}
        preamble = f"##ProgramName=Test\n##AnalyzedSamples={self.n}\n"
        self.write(
            folder / "study.score.txt", columns, preamble, "#Genomic control for additive model is: 1\n"
        )
        chrom, position = self.variants.chrom, self.variants.position
        windows = [np.flatnonzero((chrom == chrom[k]) & (chrom.index >= k)) for k in chrom.index]
        ends = ("", ":0.5:0.2" * self.is_binary) if as_rvtests else (",", ",")
        places = [",".join(map(str, position[window])) + ends[0] for window in windows]
        values = [
            ",".join(map(str, self.covariance[k, window] / self.n)) + ends[1]
            for k, window in enumerate(windows)
        ]
        names = (
            ["CHROM", "START_POS", "MARKER_POS", "COV"]
            if as_rvtests
            else ["#CHROM", "CURRENT_POS", "MARKERS_IN_WINDOW", "COV_MATRICES"]
        )
        self.write(folder / "study.cov.txt", dict(zip(names, [chrom, position, places, values])), preamble)
