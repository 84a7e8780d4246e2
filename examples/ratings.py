"""From a file of film ratings to recommendations: judge a model, fit it to all the data, and serve it."""

import pandas as pd
from public_data import find

import factorcd as fcd

SOURCE = "GroupLens's MovieLens data"
ratings = fcd.ingest(find("ml-latest-small/ratings.csv", SOURCE))
titles = pd.read_csv(find("ml-latest-small/movies.csv", SOURCE), index_col="movieId")["title"]

train, test = fcd.split(ratings, 0.2, random_state=0)
model = fcd.Completion(rank=16, random_state=0)
metrics = fcd.evaluate(model.fit(train), test, k=None)
print(f"Held-out RMSE {metrics['rmse']:.3f}; with biases alone {metrics['baseline_rmse']:.3f}")

model.fit(ratings).save("ratings-model.zarr", overwrite=True)
model = fcd.load("ratings-model.zarr")

films = model.recommend(7, n=5)["item"]
print("\nFor user 7:")
for film, rating, std in zip(films, *model.predict(7, films, return_std=True), strict=True):
    print(f"  {rating:.1f} ± {std:.1f}  {titles[film]}")

newcomer = pd.DataFrame({"user": "new", "item": [260, 1196, 1198, 1721], "rating": [5, 5, 5, 1]})
print("\nFor a new user who loves Star Wars and Indiana Jones, but not Titanic:")
for film in model.recommend(history=newcomer, n=5)["item"]:
    print(f"  {titles[film]}")
