"""Families among a study's people, and what their members inherit."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.io.kinship.pedigree import relationships
from skatter.simulate.panel import Panel

# A kind of family is its members' fathers and mothers, parents first. A number is another member, and a
# letter is a founder who is not in the study.
KINDS: tuple[tuple[float, tuple[tuple[int | str, int | str] | None, ...]], ...] = (
    (0.35, (("a", "b"), ("a", "b"))),  # siblings
    (0.20, (None, ("a", 0))),  # mother and child
    (0.10, (("a", "b"), ("c", "b"))),  # half-siblings
    (0.15, (None, None, (0, 1))),  # a trio
    (0.10, (None, None, (0, 1), (0, 1), (0, 1))),
    (0.10, (None, ("a", 0), ("a", 0), (1, "b"), (1, "b"), ("c", 2))),  # three generations, with cousins
)


@dataclass(frozen=True)
class Families:
    """The study's `n` people, those in families first, and after them the parents who are not in it."""

    n: int
    parents: Array  # (2, people): the father and mother, or -1
    family: Array  # (people in families,): each one's family, by its first member

    @classmethod
    def draw(cls, n: int, share: float, rng: np.random.Generator) -> "Families":
        """Draw a pedigree with this share of the people in families, or one person fewer."""
        parents = np.full((2, n), -1)
        family: list[int] = []
        absent: dict[tuple[int, str], int] = {}
        while kinds := [kind for kind in KINDS if len(family) + len(kind[1]) <= round(share * n)]:
            weights = np.array([weight for weight, _ in kinds])
            first, members = len(family), kinds[rng.choice(len(kinds), p=weights / weights.sum())][1]
            for k, couple in enumerate(members):
                for side, parent in enumerate(couple or ()):
                    if isinstance(parent, int):
                        parents[side, first + k] = first + parent
                    else:
                        parents[side, first + k] = absent.setdefault((first, parent), n + len(absent))
            family += [first] * len(members)
        return cls(n, np.hstack([parents, np.full((2, len(absent)), -1)]), np.array(family, int))

    @property
    def n_related(self) -> int:
        return len(self.family)

    @property
    def generations(self) -> list[Array]:
        """The founders, their children and their grandchildren."""
        is_child = self.parents[0] >= 0
        is_grandchild = is_child & is_child[self.parents].any(axis=0)
        return [
            np.flatnonzero(is_member) for is_member in (~is_child, is_child & ~is_grandchild, is_grandchild)
        ]

    def haplotype_pairs(self, region: Panel, rng: np.random.Generator) -> Array:
        """(2, n). Founders draw theirs from the panel, and a child takes one from each parent."""
        pairs = region.random_pairs(self.parents.shape[1], rng)
        for children in filter(len, self.generations[1:]):
            pairs[:, children] = pairs[rng.integers(2, size=(2, len(children))), self.parents[:, children]]
        return pairs[:, : self.n]

    def residuals(self, heritability: float, rng: np.random.Generator) -> Array:
        """Standard normal, (n,), with the covariance h K + (1 - h) I."""
        inherited: Array = rng.standard_normal(len(self.parents[0]))
        for children in self.generations[1:]:
            inherited[children] = (
                inherited[self.parents[:, children]].mean(axis=0) + inherited[children] / 2**0.5
            )
        unshared = rng.standard_normal(self.n)
        residuals: Array = np.sqrt(heritability) * inherited[: self.n] + np.sqrt(1 - heritability) * unshared
        return residuals

    def kinships(self) -> list[tuple[int, int, float]]:
        """Each related pair, the later person first."""
        lower = sparse.tril(
            relationships(self.parents, self.generations, np.arange(self.n)), -1, format="coo"
        )
        return sorted(zip(lower.row.tolist(), lower.col.tolist(), (lower.data / 2).tolist()))

    def fam_rows(self, ids: list[str]) -> list[tuple[str, str, str, str]]:
        """FID, IID, father and mother. Someone with no family is their own FID."""
        fids = [f"F{ids[first][1:]}" for first in self.family] + ids[self.n_related :]
        names = [*ids, *(f"U{k + 1:06}" for k in range(self.parents.shape[1] - self.n)), "0"]
        return [
            (fid, iid, names[father], names[mother])
            for fid, iid, (father, mother) in zip(fids, ids, self.parents.T.tolist())
        ]
