"""An HTTP server for a folder, on loopback, that misbehaves as a test asks."""

import gzip
import http.server
import re
import ssl
import subprocess
import threading
import time
import urllib.parse
from pathlib import Path


def ffmpeg(words):
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *words.split()], check=True)


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def answer(self, status, length=0, **headers):
        self.send_response(status)
        for name, value in {"Content_Length": length, **headers}.items():
            if value is not None:
                self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()

    def do_GET(self):
        origin, url = self.server.origin, urllib.parse.urlsplit(self.path)
        origin.requests.append((self.path, dict(self.headers)))
        path = origin.folder / urllib.parse.unquote(url.path[1:])
        if url.path in origin.redirects:
            return self.answer(302, Location=origin.redirects[url.path])
        if not path.is_file():
            return self.answer(404)
        status, asked = path.stat(), re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        etag = origin.etag and origin.etag.format(f"{status.st_mtime_ns}")
        if origin.checks_version and self.headers.get("If-Match", etag) != etag:
            return self.answer(412)
        asked = asked if origin.has_ranges else None
        first, stop = (int(asked[1]), min(int(asked[2]) + 1, status.st_size)) if asked else (0, status.st_size)
        if asked and first >= stop:
            return self.answer(416)
        fault = origin.fault(url, first, stop)
        if isinstance(fault, int):
            return self.answer(fault)
        with path.open("rb") as file:
            file.seek(first)
            data = file.read(stop - first)
        data = gzip.compress(data) if origin.compresses else data
        self.answer(
            206 if asked else 200,
            len(data),
            ETag=etag,
            Content_Range=f"bytes {first}-{stop - 1}/{status.st_size}" if asked else None,
            Content_Encoding="gzip" if origin.compresses else None,
        )
        if fault:
            data, self.close_connection = data[: max(fault[1] - first, 0)], True
        origin.sent += len(data)
        self.wfile.write(data)
        time.sleep(3 * (bool(fault) and fault[0] == "stall"))


class Origin:
    """`fault` takes the URL and the range, and gives a status, ("cut" or "stall", the byte), or None."""

    has_ranges, checks_version, compresses, etag = True, True, False, '"{}"'

    def __init__(self, folder=".", certificate=None):
        self.folder, self.requests, self.sent, self.redirects = Path(folder).absolute(), [], 0, {}
        self.fault = lambda *_: None
        server = self._server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler, bind_and_activate=False)
        server.request_queue_size, server.origin, server.handle_error = 64, self, lambda *_: None
        server.server_bind(), server.server_activate()
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(f"{certificate}.crt", f"{certificate}.key")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        self.url = f"{'https://localhost' if certificate else 'http://127.0.0.1'}:{server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
