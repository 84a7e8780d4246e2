"""What item tags and the pattern gain, beside a content baseline and cmfrec; and what they cost."""

import gzip

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer

import factorcd as fcd

from .quality import RATINGS, as_lists, best_ten, listed, ndcg, split, tables
from .timing import timed
from .workloads import DATA, long_tail

# The rank, the gain on warm items that is wanted, and the NDCG on cold ones.
TARGETS = {"CiteULike-t": (256, 0.2, 0.306), "Last.fm": (64, 0.03, 0.37)}


def item_tags():
    with gzip.open(DATA / "citeulike-t/tag-item.dat.gz", "rt") as lines:
        papers = listed(lines).set_axis(["tag", "item"], axis=1)
    path = DATA / "lastfm/user_taggedartists.dat.gz"
    artists = pd.read_csv(path, sep="\t", usecols=[1, 2], header=0, names=["item", "tag"])
    return {"CiteULike-t": papers, "Last.fm": artists}


def hide_items(table, seed):
    """Training and test entries of four fifths of the items, and all entries of the others."""
    items = np.unique(table.item)
    is_cold = table.item.isin(items[np.random.default_rng([seed, 1]).random(len(items)) < 0.2])
    return *split(table[~is_cold], seed), table[is_cold]


def matrices(train, cold, tags):
    """The users, their ones, and each item's tags as TF-IDF."""
    (rows, users), size = pd.factorize(train.user), max(each.item.max() for each in (train, cold, tags)) + 1
    counts = sp.csr_array((np.ones(len(tags)), (tags.item, tags.tag)), (size, tags.tag.max() + 1))
    ones = sp.csr_array((np.ones(len(train)), (rows, train.item)), (len(users), size))
    return users, ones, sp.csr_array(TfidfTransformer().fit_transform(counts))


def content_baseline(train, cold, tags):
    """The cosine of an item's tags with the sum of those of a user's items."""
    (users, ones, words), items = matrices(train, cold, tags), np.unique(cold.item)
    return ndcg(as_lists(users, items, best_ten((ones @ words @ words[items].T).toarray())), cold)


def with_cmfrec(rank, train, test, cold, tags):
    """Warm and cold NDCG, each the best of a grid on the test set itself.

    It is fitted to the warm items alone, or it would take the cold ones for items that nobody wants.
    Its solves are exact, since its conjugate gradients at times give NaN on sparse tags.
    """
    from cmfrec import CMF_implicit

    (users, ones, words), found = matrices(train, cold, tags), []
    words, warm = words[:, np.flatnonzero((words > 0).sum(axis=0) > 1)], np.unique(train.item)
    ones, new = sp.coo_matrix(ones[:, warm]), np.unique(cold.item)
    settings = {"NA_as_zero_item": True, "center_I": False, "precompute_for_predictions": False}
    for l2, alpha, weight in ((30, 16, 10), (30, 16, 100), (10, 16, 30), (3, 4, 30)):
        peer = CMF_implicit(rank, l2, alpha, w_item=weight, use_cg=False, verbose=False, **settings)
        peer.fit(ones, I=sp.coo_matrix(words[warm]))
        scores = peer.A_ @ peer.B_.T
        scores[ones.nonzero()] = -np.inf
        rows = np.linalg.solve(peer.D_.T @ peer.D_ + l2 / weight * np.eye(rank), (words[new] @ peer.D_).T)
        sides = (warm, scores, test), (new, peer.A_ @ rows, cold)
        found.append([ndcg(as_lists(users, items, best_ten(each)), held) for items, each, held in sides])
    return np.max(found, axis=0)


def with_tags(rank, train, test, cold, tags):
    """NDCG on warm items without and with the tags, on cold ones, and that of the baseline."""
    plain, tagged = (
        fcd.ImplicitMF(rank, random_state=0).fit(train, features=each) for each in (None, {"item": tags})
    )
    warm, known = train.item.unique(), np.intersect1d(cold.item, tagged.ids_[1])
    lists = plain.recommend(), tagged.recommend(items=warm), tagged.recommend(items=known)
    return [*map(ndcg, lists, (test, test, cold)), content_baseline(train, cold, tags)]


def with_noise(rank, train, test, tags):
    """With the tags dealt to the items at random, and twenty random numbers."""
    rng, items = np.random.default_rng(0), train.item.unique()
    numbers = pd.DataFrame(rng.normal(size=(len(items), 20))).add_prefix("x").assign(item=items)
    noise = pd.concat([tags.assign(item=rng.choice(items, len(tags))), numbers])
    return ndcg(fcd.ImplicitMF(rank, random_state=0).fit(train, features={"item": noise}).recommend(), test)


def quality(report):
    for name, tags in item_tags().items() if DATA.is_dir() else ():
        (rank, gain, least), table = TARGETS[name], tables()[name]
        train, test, cold = hide_items(table, 0)
        plain, warm, ours, theirs = with_tags(rank, train, test, cold, tags)
        work = f"{name}, rank {rank}"
        value = f"{plain:.4f} to {warm:.4f}, {warm / plain - 1:+.1%}"
        report.figure(
            f"{work}: warm, without and with tags", value, f"+{gain:.0%}", warm >= (1 + gain) * plain
        )
        value = f"{ours:.4f}; baseline {theirs:.4f}"
        report.figure(f"{work}: cold", value, f"≥ {least}, and the baseline", ours >= max(least, theirs))
        noisy = with_noise(rank, train, test, tags) / plain - 1
        report.figure(f"{work}: features of noise", f"{noisy:+.2%}", "above −1%", noisy > -0.01)
        others = np.array([with_tags(rank, *hide_items(table, seed), tags) for seed in range(1, 5)])
        value = "warm {:.4f} to {:.4f}; cold {:.4f}, baseline {:.4f}".format(*others.mean(axis=0))
        report.figure(f"{work}: the mean of four other splits", value)
        peer = with_cmfrec(rank, train, test, cold, tags)
        report.figure(f"{work}: cmfrec with the tags", "warm {:.4f}; cold {:.4f}".format(*peer))


def ratio(report, work, plain, other, repeats):
    (before, first), (after, second) = timed(plain, repeats), timed(other, repeats)
    value = (
        f"{before:.3g} s to {after:.3g} s, {after / before:.2f}×; {first.n_iter_} and {second.n_iter_} sweeps"
    )
    report.figure(work, value, "≤ 2×", after <= 2 * before)


def cost_of_features(report, work, data, features, rank):
    model = fcd.ImplicitMF(rank, random_state=0)
    fcd.ImplicitMF(rank, max_iter=3, tol=0).fit(data, features=features)
    ratio(
        report,
        work,
        lambda: fcd.ImplicitMF(**model.get_params()).fit(data),
        lambda: model.fit(data, features=features),
        1,
    )


def cost_of_pattern(report, name, data):
    plain, auto = (fcd.Completion(16, pattern=each, random_state=0) for each in (False, "auto"))
    ratio(
        report,
        f"{name}: a fit without and with the pattern",
        lambda: plain.fit(data),
        lambda: auto.fit(data),
        3,
    )


def costs(report):
    clicks, rng = long_tail(300_000, 150_000, 45), np.random.default_rng(0)
    by_item = clicks.tocsc()  # an item's tags are those of ten of its users, so that they say something
    picks = by_item.indptr[:-1, None] + rng.random((150_000, 10)) * np.diff(by_item.indptr)[:, None]
    words = by_item.indices.take(picks.astype(int).ravel(), mode="clip") % 100_000
    tags = sp.csr_array((np.ones(words.size), (np.arange(150_000).repeat(10), words)), (150_000, 100_000))
    cost_of_features(
        report, "13M clicks, rank 64: without and with 100,000 tags", fcd.ingest(clicks), {1: tags}, 64
    )
    if DATA.is_dir():
        real = {name: fcd.ingest(split(table)[0]) for name, table in tables().items()}
        work, tags = "CiteULike-t, rank 64: without and with its tags", item_tags()["CiteULike-t"]
        cost_of_features(report, work, real["CiteULike-t"], {"item": tags}, 64)
        for name in RATINGS:
            cost_of_pattern(report, name, real[name])


def run(report):
    quality(report)
    costs(report)
