"""The S3 calls that factorcd makes, served from memory on loopback, with faults on demand."""

import contextlib
import hashlib
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

import pytest

URL = "s3://bucket"


@contextlib.contextmanager
def only_these_cloud_settings(settings):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        yield


def settings_for(port):
    return {
        "AWS_ACCESS_KEY_ID": "made-up-key",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_METADATA_ENDPOINT": f"http://127.0.0.1:{port}",  # so that a client without keys stays here too
        "AWS_ALLOW_HTTP": "true",
    }


@contextlib.contextmanager
def serving():
    """An empty bucket at `URL`, with the variables that lead to it."""
    with Bucket(("127.0.0.1", 0), Handler) as bucket:
        bucket.objects, bucket.lock = {}, threading.Lock()
        threading.Thread(target=bucket.serve_forever, args=(0.01,), daemon=True).start()
        try:
            with only_these_cloud_settings(settings_for(bucket.server_port)):
                yield bucket
        finally:
            bucket.shutdown()


def error(status, code):
    return status, {}, f"<Error><Code>{code}</Code></Error>".encode()


def etag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


class Bucket(ThreadingHTTPServer):
    may_list = may_get = True
    request_queue_size = 64

    def fault(self, request, serve):
        """Tests replace this. `serve()` applies the request, and gives the true answer."""
        return serve()

    def upload(self, folder):
        for path in folder.rglob("*"):
            if path.is_file():
                self.objects[path.relative_to(folder).as_posix()] = path.read_bytes()

    def handle_error(self, request, address):
        """A client that has timed out hangs up."""


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        url = urlsplit(self.path)
        self.key = unquote(url.path).removeprefix("/bucket").removeprefix("/")
        self.query = dict(parse_qsl(url.query, keep_blank_values=True))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers, body = self.server.fault(self, self.serve)
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body), "Connection": "close"}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = respond

    def log_message(self, *arguments):
        """Requests are not logged."""

    def serve(self):
        with self.server.lock:
            if "list-type" in self.query:
                return self.list() if self.server.may_list else error(403, "AccessDenied")
            return {"PUT": self.put, "POST": self.delete, "DELETE": self.delete}.get(self.command, self.get)()

    def get(self):
        data = self.server.objects.get(self.key)
        if data is None:  # S3 tells that a key is absent only to those who may list
            return error(404, "NoSuchKey") if self.server.may_list else error(403, "AccessDenied")
        if not self.server.may_get:
            return error(403, "AccessDenied")
        if self.headers.get("If-Match", etag(data)) != etag(data):
            return error(412, "PreconditionFailed")
        headers = {"ETag": etag(data), "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
        if "Range" not in self.headers:
            return 200, headers, data
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        start, stop = int(first), min(int(last or len(data)) + 1, len(data))
        if start >= stop:
            return error(416, "InvalidRange")
        return 206, headers | {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}"}, data[start:stop]

    def put(self):
        objects = self.server.objects
        if self.headers.get("If-None-Match") == "*" and self.key in objects:
            return error(412, "PreconditionFailed")
        source = self.headers.get("x-amz-copy-source")
        objects[self.key] = objects[unquote(source).partition("bucket/")[2]] if source else self.body
        return 200, {"ETag": etag(objects[self.key])}, b"<CopyObjectResult/>" if source else b""

    def delete(self):
        keys = re.findall(r"<Key>(.*?)</Key>", self.body.decode()) or [self.key]
        for key in keys:
            self.server.objects.pop(key, None)
        deleted = "".join(f"<Deleted><Key>{key}</Key></Deleted>" for key in keys)
        return 200, {}, f"<DeleteResult>{deleted}</DeleteResult>".encode()

    def list(self):
        prefix, entries = self.query.get("prefix", ""), {}
        for key, data in sorted(self.server.objects.items()):
            if not key.startswith(prefix):
                continue
            name, slash, _ = key.removeprefix(prefix).partition("/")
            if slash and "delimiter" in self.query:
                entries[f"{name}/"] = (
                    f"<CommonPrefixes><Prefix>{escape(prefix + name)}/</Prefix></CommonPrefixes>"
                )
            else:
                entries[key] = (
                    f"<Contents><Key>{escape(key)}</Key><Size>{len(data)}</Size>"
                    "<LastModified>2024-01-01T00:00:00Z</LastModified></Contents>"
                )
        listed = "".join(sorted(entries.values()))
        return 200, {}, f"<ListBucketResult>{listed}</ListBucketResult>".encode()
