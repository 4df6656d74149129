"""Who is related to whom, and which founders' haplotypes each sample carries."""

from dataclasses import dataclass

import numpy as np

# Every family is part of one three-generation pedigree, whose members are called roles.
ROLES = 16
PARENTS = {
    2: (0, 1), 3: (0, 1), 4: (0, 1), 9: (2, 5), 10: (2, 5), 11: (2, 8), 12: (3, 6), 13: (3, 6), 14: (4, 7),
}  # fmt: skip
TWIN, IDENTICAL_TWIN = 14, 15
# The roles that were sampled from a family, and the share of such families.
SHAPES = {
    (9, 10): 0.26,  # siblings
    (2, 9): 0.12,  # parent and child
    (9, 11): 0.05,  # half siblings
    (3, 9): 0.08,  # aunt and niece
    (9, 12): 0.35,  # cousins
    (2, 5, 9): 0.05,  # a trio
    (9, 10, 12, 13): 0.07,  # two pairs of siblings, who are cousins
    (TWIN, IDENTICAL_TWIN): 0.005,
    tuple(range(15)): 0.015,
}
ANCESTRY_SHARES = np.array([0.85, 0.10, 0.05])
SEGMENTS, SEGMENTS_A_CHROMOSOME = 110, 5  # a segment is inherited whole


def inheritance():
    """A (roles, roles) matrix F, such that F @ F.T is twice the kinship."""
    factor = np.eye(ROLES)
    for child, parents in PARENTS.items():
        factor[child] = factor[list(parents)].mean(0) + np.eye(ROLES)[child] * 0.5**0.5
    factor[IDENTICAL_TWIN] = factor[TWIN]
    return factor


def chromosome_of(segment):
    return 1 + segment // SEGMENTS_A_CHROMOSOME


@dataclass(frozen=True)
class Population:
    shapes: list  # each family's roles
    relatives: np.ndarray  # (relatives,) the samples in families, family by family
    family: np.ndarray  # (relatives,)
    role: np.ndarray  # (relatives,)
    singles: np.ndarray  # the other samples
    ancestry: np.ndarray  # (samples,)
    ids: np.ndarray  # (samples,)
    seed: int

    @classmethod
    def draw(cls, samples, related, seed, rng):
        """`related` is the share of the samples that have a relative."""
        kinds = list(SHAPES)
        shapes = [kinds[k] for k in rng.choice(len(kinds), samples // 2, p=list(SHAPES.values()))]
        shapes = shapes[: np.searchsorted(np.cumsum(list(map(len, shapes))), related * samples, "right")]
        family = np.array([k for k, shape in enumerate(shapes) for _ in shape], int)
        role = np.array([role for shape in shapes for role in shape], int)
        # Relatives are scattered through the files.
        relatives, singles = np.split(rng.permutation(samples), [len(role)])
        ancestry = np.empty(samples, int)
        ancestry[relatives] = rng.choice(3, len(shapes), p=ANCESTRY_SHARES)[family]
        ancestry[singles] = rng.choice(3, len(singles), p=ANCESTRY_SHARES)
        ids = np.array([f"S{k}" for k in range(samples)])
        return cls(shapes, relatives, family, role, singles, ancestry, ids, seed)

    def __len__(self):
        return len(self.ids)

    def haplotypes(self, segment):
        """The founder haplotypes that each sample has, (samples, 2), and their ancestries, (founders,)."""
        rng = np.random.default_rng([self.seed, segment])
        families = len(self.shapes)
        pedigree = np.arange(families * ROLES * 2).reshape(families, ROLES, 2)
        for child, parents in PARENTS.items():
            for side, parent in enumerate(parents):
                pedigree[:, child, side] = pedigree[np.arange(families), parent, rng.integers(0, 2, families)]
        pedigree[:, IDENTICAL_TWIN] = pedigree[:, TWIN]
        held = np.empty((len(self), 2), int)
        held[self.relatives] = pedigree[self.family, self.role]
        held[self.singles] = pedigree.size + np.arange(2 * len(self.singles)).reshape(-1, 2)
        _, first, renumbered = np.unique(held.ravel(), return_index=True, return_inverse=True)
        return renumbered.reshape(-1, 2), self.ancestry[first // 2]

    def related_pairs(self):
        """Yield two sample IDs and their true kinship, for each pair of relatives."""
        factor = inheritance()
        kinship = factor @ factor.T / 2
        start = 0
        for shape in self.shapes:
            ids = self.ids[self.relatives[start : start + len(shape)]]
            start += len(shape)
            for i, one in enumerate(shape):
                for j, other in enumerate(shape[:i]):
                    if kinship[one, other] > 1e-9:
                        yield ids[i], ids[j], kinship[one, other]

    def breeding_values(self, rng):
        """Standard normals, (samples,), whose covariance is twice the kinship."""
        values = rng.standard_normal(len(self))
        by_role = rng.standard_normal((len(self.shapes), ROLES)) @ inheritance().T
        values[self.relatives] = by_role[self.family, self.role]
        return values
