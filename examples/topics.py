"""Find five topics in 2,225 news articles by NMF, and compare them with the articles' sections."""

import numpy as np
import scipy.io
from public_data import find
from sklearn.feature_extraction.text import TfidfTransformer

import factorcd as fcd

SOURCE = "Greene and Cunningham's BBC data set"
counts = scipy.io.mmread(find("bbc/bbc.mtx.gz", SOURCE)).T  # articles × terms
terms = np.array(find("bbc/bbc.terms", SOURCE).read_text(encoding="utf-8").splitlines())
sections = np.loadtxt(find("bbc/bbc.classes", SOURCE), int, comments="%", usecols=1)
names = "business", "entertainment", "politics", "sport", "tech"

model = fcd.NMF(rank=5, n_init=3, random_state=0)
topics = model.fit_transform(TfidfTransformer().fit_transform(counts)).argmax(axis=1)

agreeing = 0
for topic, loadings in enumerate(model.components_):
    articles = np.bincount(sections[topics == topic])
    agreeing += articles.max()
    print(f"{names[articles.argmax()]:14}", *terms[np.argsort(-loadings)[:8]])
print(f"Articles in the main section of their topic: {agreeing / len(topics):.3f}")
