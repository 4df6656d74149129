"""Components of rare variants, which show recent structure; and of missing calls, which show batches."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from skatter.arrays import Array, offsets_of
from skatter.io.folder import Folder
from skatter.io.store.store import Store
from skatter.stats.genotypes.calls import CARRIER_DOSAGE
from skatter.steps.pca.common import count_above_noise
from skatter.steps.variants import Survey, thinned
from skatter.steps.work import Work, load, save

RARE, MISSING = "rare", "missing"
FEWEST_PEOPLE, RARE_SHARE, RARE_COPIES = 3, 0.005, 20  # a variant is rare up to the larger of the last two
ENTRIES_A_PERSON, VARIANTS_IN_A_TASK = 100, 50_000
N_VECTORS = {RARE: 64, MISSING: 24}
# A component that rests on fewer people than this is a family, or a few poor samples.
FEWEST_IN_A_COMPONENT = 25


def _rare(surveys: Sequence[Survey], n: int) -> list[Array]:
    """Choose each store's rare variants, thinned evenly if their carriers are too many."""
    marks = [(s.copies >= FEWEST_PEOPLE) & (s.copies <= max(RARE_SHARE * n, RARE_COPIES)) for s in surveys]
    n_entries = sum(int(survey.copies[marked].sum()) for survey, marked in zip(surveys, marks))
    variants = [survey.variants[marked] for survey, marked in zip(surveys, marks)]
    return thinned(variants, int(sum(map(len, variants)) * ENTRIES_A_PERSON * n / max(n_entries, 1)))


def _often_missing(surveys: Sequence[Survey], n: int) -> list[Array]:
    """Choose each store's variants with the most missing calls, short of those that most people lack."""
    counts = np.concatenate([survey.n_missing for survey in surveys])
    order = np.argsort(-counts, kind="stable")
    order = order[(counts[order] >= FEWEST_PEOPLE) & (counts[order] < 0.9 * n)]
    is_chosen = (
        np.bincount(order[np.cumsum(counts[order]) <= 2 * ENTRIES_A_PERSON * n], minlength=len(counts)) > 0
    )
    marks = np.split(is_chosen, np.cumsum([len(survey.variants) for survey in surveys]))
    return [survey.variants[marked] for survey, marked in zip(surveys, marks)]


def _read(folder: Folder, name: str, location: Folder, variants: Array, places_name: str, kind: str) -> None:
    """A task: write each variant's number of people, and then who they are."""
    store, places, lengths, people = Store(location), load(folder, places_name), [], []
    for some in np.array_split(variants, -(-len(variants) * store.n_samples // 10**9)):
        calls = store.calls(some)
        entries = (
            calls.missing
            if kind == MISSING
            else calls.carriers.where(calls.carriers.values >= CARRIER_DOSAGE)
        )
        entries = entries.renumbered(places, len(places))
        lengths.append(np.diff(entries.offsets))
        people.append(entries.samples)
    save(folder, name, np.concatenate([[len(variants)], *lengths, *people]).astype(np.int32))


def _decompose(folder: Folder, name: str, parts: list[str], n: int, n_vectors: int) -> None:
    """A task: write the components of the marks that `_read` wrote, as people x components.

    Variants and people are scaled so that none has much say. Each person's product with themselves is left
    out.
    """
    stored = [load(folder, part) for part in parts]
    lengths = np.concatenate([part[1 : 1 + part[0]] for part in stored])
    people = np.concatenate([part[1 + part[0] :] for part in stored])
    del stored
    values = (np.maximum(lengths, 1) ** -0.5).astype(np.float32).repeat(lengths)
    squares = np.bincount(people, values**2, n)
    factors = (squares + squares.mean() + 1e-9) ** -0.5
    values *= factors.astype(np.float32)[people]
    by_variant = sparse.csr_array((values, people, offsets_of(lengths).astype(np.int32)), (len(lengths), n))
    diagonal = (squares * factors**2).astype(np.float32)
    operator = LinearOperator(
        (n, n), lambda x: by_variant.T @ (by_variant @ x) - diagonal * x, dtype=np.float32
    )
    start = np.random.default_rng(0).standard_normal(n).astype(np.float32)
    found, vectors = eigsh(operator, n_vectors, which="LA", v0=start, tol=1e-2)
    vectors = vectors[:, ::-1][:, : count_above_noise(found[::-1])].astype(float)
    vectors = vectors[:, 1 / np.sum(vectors**4, axis=0) >= FEWEST_IN_A_COMPONENT]
    vectors = (vectors - vectors.mean(axis=0)) / np.maximum(vectors.std(axis=0), 1e-12)
    save(folder, name, vectors * np.where(np.sum(vectors**3, axis=0) < 0, -1, 1))


def sparse_components(work: Work, surveys: Sequence[Survey]) -> dict[str, Array]:
    """Find the components of RARE variants and of MISSING calls, each as people x components."""
    n, tasks = work.rows.shape[1], {}
    for k, (store, rows) in enumerate(zip(work.stores, work.rows)):
        places = np.full(store.n_samples, -1, np.int32)
        places[rows] = np.arange(n)
        save(work.folder, f"places-{k}", places)
    for kind, by_store in ((RARE, _rare(surveys, n)), (MISSING, _often_missing(surveys, n))):
        reads = [
            (store.folder, variants[at : at + VARIANTS_IN_A_TASK], f"places-{k}", kind)
            for k, (store, variants) in enumerate(zip(work.stores, by_store))
            for at in range(0, len(variants), VARIANTS_IN_A_TASK)
        ]
        if (n_vectors := min(N_VECTORS[kind], n // 10, sum(map(len, by_store)) // 2)) >= 4:
            tasks[kind] = work.run(None, kind, _read, reads), n, n_vectors
    names = dict(zip(tasks, work.run(None, "sparse", _decompose, list(tasks.values()))))
    return {kind: load(work.folder, names[kind]) if kind in names else np.empty((n, 0)) for kind in N_VECTORS}
