"""A web server on loopback that stands in for whatever takes alerts."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Receiver(ThreadingHTTPServer):
    """It answers with the `statuses` in turn, and then with 200; or with 400 for what `objection` finds."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.bodies, self.headers, self.taken, self.statuses, self.objection = [], [], [], [], lambda _: None
        self.address = f"127.0.0.1:{self.server_port}"
        self.url, self.notify = f"http://{self.address}/hook/s3cret", f"json://{self.address}/chat/s3cret"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        objection = server.objection(body)
        status = 400 if objection else server.statuses.pop(0) if server.statuses else 200
        server.headers.append(self.headers)
        server.taken += [body] * (status == 200)
        server.bodies.append(body)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(b"ok" if status == 200 else f"{objection or 'not now'} at {self.path}".encode())

    def log_message(self, *_):
        pass
