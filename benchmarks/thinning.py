"""Measures `thin` against its peers, and prints its tables in accuracy.md and speed.md. Needs the `peers` extra.

python -m benchmarks.thinning edge VECTORS     --cosine, against faiss; and against semhash, with --semhash
python -m benchmarks.thinning keep VECTORS     the cost of --keep, against that of `score`
python -m benchmarks.thinning choice FOLDER    how well the rows of --keep train a classifier
python -m benchmarks.thinning track            --prefer-lowest, where each decision waits for the last

VECTORS is a .npy file of a million float32 unit vectors. FOLDER has banking77_minilm.npy and banking77_texts.parquet.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.rows import BLOCK, format_cost, time_command
from benchmarks.speed import inside

COSINE, RECALL, FAISS_LISTS = 0.95, 0.999, 2048
SEEDS = 5  # of each way to choose rows


def find_close_pairs(vectors: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Returns each sampled row beside each other row that is above the threshold, by brute force."""
    pairs, queries = [], vectors[sampled]
    for start in range(0, len(vectors), BLOCK):
        for first in range(0, len(sampled), BLOCK):
            products = queries[first : first + BLOCK] @ vectors[start : start + BLOCK].T
            i, j = np.divmod(np.flatnonzero(products > COSINE + 1e-6), products.shape[1])
            pairs.append(np.c_[sampled[first + i], start + j][sampled[first + i] != start + j])
    return np.concatenate(pairs)


def read_is_kept(dropped: Path, count: int) -> np.ndarray:
    """Marks those of `count` input rows that are not in the file of `thin --dropped`."""
    return ~np.isin(np.arange(count), pq.read_table(dropped, columns=["row"])["row"])


def deciding_pairs(is_kept: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Marks the pairs of a row and its only kept neighbour. The row was dropped just if that pair was found."""
    with_kept = is_kept[pairs[:, 1]]
    return with_kept & (np.bincount(pairs[with_kept, 0], minlength=len(is_kept))[pairs[:, 0]] == 1)


def describe_kept(is_kept: np.ndarray, pairs: np.ndarray) -> str:
    """Returns the cells for one result. A close pair counts as found unless both of its rows were kept."""
    missed = is_kept[pairs].all(axis=1)
    return f"{1 - missed.mean():.2%} | {1 - missed[deciding_pairs(is_kept, pairs)].mean():.2%} | {is_kept.sum():,}"


def thin_at_an_edge(path: Path, scratch: Path, probed: int, with_semhash: bool) -> None:
    vectors, dropped = np.load(path, mmap_mode="r"), scratch / "dropped.parquet"
    flags = "--cosine", COSINE, "--output", scratch / "kept.npy"
    pairs = find_close_pairs(vectors, np.sort(datasets.rng().choice(len(vectors), probed, replace=False)))
    explained, plain = time_command("thin", path, *flags, "--dropped", dropped), time_command("thin", path, *flags)
    is_kept = read_is_kept(dropped, len(vectors))
    np.savez(pairs_path := scratch / "pairs.npz", pairs=pairs, deciding=(deciding := deciding_pairs(is_kept, pairs)))
    print(f"| | Cost | Of {len(pairs):,} close pairs | Of {deciding.sum():,} deciding pairs | Rows kept |")
    print(f"|---|---|---|---|---|\n| `thin` | {format_cost(plain)} | {describe_kept(is_kept, pairs)} |")
    print(f"| With `--dropped` | {format_cost(explained)} | | | |")
    run = inside("faiss_range_search", str(path), COSINE, FAISS_LISTS, str(pairs_path), RECALL, cold=True).measure()
    print(f"| faiss, {run['probes']} probes | {format_cost(run)} | {run['found']:.2%} | {run['deciding']:.2%} | |")
    if with_semhash:
        run = inside("semhash", str(path), COSINE, str(selected := scratch / "selected.json"), whole=True).measure()
        cells = describe_kept(np.isin(np.arange(len(vectors)), json.loads(selected.read_text())), pairs)
        print(f"| semhash | {format_cost(run)} | {cells} |")


def keep_a_tenth(path: Path, scratch: Path) -> None:
    keep = time_command("thin", path, "--keep", "10%", "--normalize", "--output", scratch / "kept.npy")
    score = time_command("score", path, "--sigma", 0.2, "--output", scratch / "scores.parquet")
    print(f"`thin --keep 10%`: {format_cost(keep)}; {keep['seconds'] / score['seconds']:.2f} times `score`")


def thin_a_track(scratch: Path, fixes: int = 100_000) -> None:
    headings = np.cumsum(datasets.rng().normal(size=fixes) * 0.05)
    x, y, times = np.cumsum(3 * np.cos(headings)), np.cumsum(3 * np.sin(headings)), np.arange(fixes).astype("M8[s]")
    pq.write_table(pa.table({"x": x, "y": y, "time": times}), path := scratch / "track.parquet")
    flags = "thin", path, "--columns", "x,y", "--within", 10, "--output", scratch / "kept.parquet"
    _, plain, ordered = (
        time_command(*flags, *more) for more in (["--prefer", "time"], [], ["--prefer-lowest", "time"])
    )
    print(f"{fixes:,} fixes: {format_cost(plain)}; with `--prefer-lowest time`, {format_cost(ordered)}")


def labelled_sets(folder: Path) -> Iterator[tuple[str, int, tuple[np.ndarray, ...]]]:
    """Yields a name, how many rows to keep, and the training rows, their labels, the test rows and their labels.

    Each set comes again as a redundant one, three quarters of which are near-copies of the rows of three classes.
    """
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import normalize

    texts, digits, rng = pq.read_table(folder / "banking77_texts.parquet").to_pandas(), load_digits(), datasets.rng()
    banking = (
        np.load(folder / "banking77_minilm.npy"),
        np.asarray(texts["label"]),
        np.asarray(texts["split"] == "train"),
    )
    sets = {"banking77": banking, "digits": (digits.data, digits.target, np.arange(len(digits.data)) % 3 > 0)}
    for name, (vectors, labels, is_training) in sets.items():
        vectors = normalize(vectors.astype(np.float32))
        rows, classes, test = vectors[is_training], labels[is_training], (vectors[~is_training], labels[~is_training])
        yield name, round(len(rows) / 10), (rows, classes, *test)
        copied = rng.choice(np.flatnonzero(np.isin(classes, rng.choice(np.unique(classes), 3, False))), 3 * len(rows))
        copies = normalize(rows[copied] + rng.normal(size=rows[copied].shape) * 0.1 / rows.shape[1] ** 0.5)
        redundant = np.r_[rows, copies].astype(np.float32), np.r_[classes, classes[copied]], *test
        yield f"{name}, redundant", round(len(rows) / 10), redundant
        yield f"{name}, redundant", round(len(redundant[0]) / 10), redundant


def choose_rows(rows: np.ndarray, count: int, seed: int, scratch: Path) -> dict[str, np.ndarray]:
    """Returns the rows that each method chooses. Those of k-means are the nearest to its centres."""
    from sklearn.cluster import MiniBatchKMeans

    np.save(path := scratch / "rows.npy", rows)
    outputs = "--output", scratch / "kept.npy", "--dropped", scratch / "dropped.parquet"
    time_command("thin", path, "--keep", count, "--seed", seed, *outputs)
    rng, cosines = np.random.default_rng(seed), np.full(len(rows), -np.inf)
    farthest = [rng.integers(len(rows))]
    while len(farthest) < count:
        cosines = np.maximum(cosines, rows @ rows[farthest[-1]])
        farthest.append(cosines.argmin())
    centres = MiniBatchKMeans(count, random_state=seed, batch_size=4096).fit(rows).cluster_centers_
    return {
        "`--keep`": np.flatnonzero(read_is_kept(outputs[-1], len(rows))),
        "random": rng.choice(len(rows), count, replace=False),
        "k-center": np.array(farthest),
        "k-means": (centres @ rows.T).argmax(axis=1),
    }


def train_on_choices(folder: Path, scratch: Path) -> None:
    from sklearn.linear_model import LogisticRegression

    print("| Set | Rows | Kept | `--keep` | Random | k-center | k-means |\n|---|---|---|---|---|---|---|")
    for name, count, (rows, labels, *test) in labelled_sets(folder):
        choices = [choose_rows(rows, count, seed, scratch).values() for seed in range(SEEDS)]
        model = LogisticRegression(C=20, max_iter=1000)
        scores = [[model.fit(rows[kept], labels[kept]).score(*test) for kept in each] for each in choices]
        cells = " | ".join(f"{100 * score:.1f}" for score in np.mean(scores, axis=0))
        print(f"| {name} | {len(rows):,} | {count:,} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=("edge", "keep", "choice", "track"))
    parser.add_argument("data", type=Path, nargs="?", metavar="VECTORS or FOLDER")
    parser.add_argument("--scratch", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--probed", type=int, default=100_000, help="rows whose pairs are all looked at")
    parser.add_argument("--semhash", action="store_true", help="also time semhash, which is slow")
    args = parser.parse_args()
    if args.data is None and args.table != "track":
        parser.error(f"{args.table} needs its data")
    args.scratch.mkdir(parents=True, exist_ok=True)
    if args.table == "edge":
        thin_at_an_edge(args.data, args.scratch, args.probed, args.semhash)
    elif args.table == "keep":
        keep_a_tenth(args.data, args.scratch)
    elif args.table == "choice":
        train_on_choices(args.data, args.scratch)
    else:
        thin_a_track(args.scratch)


if __name__ == "__main__":
    main()
