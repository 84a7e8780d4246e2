"""Serve a stored recommender over HTTP on loopback, and swap in the next one as soon as it is published.

python examples/serve.py pipelines/out/clicks/current/model.zarr 8000
curl 'http://127.0.0.1:8000/recommend?user=7&n=5&exclude=12&exclude=40'
curl 'http://127.0.0.1:8000/recommend?clicked=301&clicked=305'
"""

import json
import sys
import threading
import time
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import factorcd as fcd


class Current:
    """The latest whole model at a path. A request keeps the one that it began with."""

    def __init__(self, path: Path) -> None:
        self.path, self.version = path, None
        self.refresh()

    def refresh(self) -> None:
        folder = self.path.resolve()  # a job publishes by moving a link, and an update by a new commit
        version = folder, (folder / "zarr.json").stat().st_mtime_ns
        if version != self.version:
            model = fcd.load(folder)
            model.recommend(n=1)  # reads all that requests need, so that the store may then change or go
            user, item = (labels[:1].tolist() for labels in model.ids_)
            model.recommend(history={"user": user, "item": item, "value": [1]}, items=item)
            self.model, self.version = model, version
            print(f"Serving {folder}", flush=True)

    def watch(self) -> None:
        while True:
            time.sleep(0.5)
            try:
                self.refresh()
            except (OSError, fcd.FactorCDError) as error:
                print(f"The last model stays: {error}", file=sys.stderr, flush=True)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        url = urlsplit(self.path)
        if url.path != "/recommend":
            return self.answer(404, {"error": "Ask for /recommend."})
        try:
            self.answer(200, listed(current.model, parse_qs(url.query)))
        except ValueError as error:  # which an InputError is
            self.answer(400, {"error": str(error)})

    def answer(self, status: int, body: object) -> None:
        text = json.dumps(body, default=str).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *line: object) -> None:
        pass


def listed(model: fcd.ImplicitMF, query: dict[str, list[str]]) -> dict[str, list]:
    # Ids go in as lists, since a lone text in exclude may name a file.
    rules = {"n": int(query.get("n", ["10"])[0]), "exclude": query.get("exclude"), "items": query.get("item")}
    if clicked := query.get("clicked"):
        table = model.recommend(history={"user": ["visitor"] * len(clicked), "item": clicked}, **rules)
    elif "user" in query:
        table = model.recommend(query["user"][0], **rules)
    else:
        raise ValueError("Give user=, or clicked= for each item of the session.")
    return {"items": table["item"].tolist(), "scores": table["score"].tolist()}


class Server(ThreadingHTTPServer):
    request_queue_size = 128


if len(sys.argv) not in (2, 3):
    sys.exit("Give the path of a model, and a port if you like.")
warnings.simplefilter("ignore", fcd.FactorCDWarning)  # strangers are no news here
current = Current(Path(sys.argv[1]))
threading.Thread(target=current.watch, daemon=True).start()
with Server(("127.0.0.1", int(sys.argv[2]) if sys.argv[2:] else 0), Handler) as server:
    print(f"Listening on http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
