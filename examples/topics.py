"""Find five topics in the word counts of 2,225 news articles, and compare them with their sections."""

import numpy as np
import scipy.io
from public_data import find

import factorcd as fcd

SOURCE = "Greene and Cunningham's BBC data set"
counts = scipy.io.mmread(find("bbc/bbc.mtx.gz", SOURCE), spmatrix=False).T  # articles × terms
terms = np.array(find("bbc/bbc.terms", SOURCE).read_text(encoding="utf-8").splitlines())
sections = np.loadtxt(find("bbc/bbc.classes", SOURCE), int, comments="%", usecols=1)
names = "business", "entertainment", "politics", "sport", "tech"

model = fcd.NMF(rank=5, loss="poisson", random_state=0)
topics = model.fit_transform(counts).argmax(axis=1)

# A topic is best named by the words that it uses more than the others do.
rates = model.components_ / model.components_.sum(axis=1, keepdims=True)
distinctive = rates * np.log((rates + 1e-12) / (rates.mean(axis=0) + 1e-12))

agreeing = 0
for topic, loadings in enumerate(distinctive):
    articles = np.bincount(sections[topics == topic])
    agreeing += articles.max()
    print(f"{names[articles.argmax()]:14}", *terms[np.argsort(-loadings)[:8]])
print(f"Articles in the main section of their topic: {agreeing / len(topics):.3f}")
