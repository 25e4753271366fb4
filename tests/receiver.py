"""Servers on loopback that stand in for a webhook, a chat service, a pager or a mail server."""

import json
import re
import socketserver
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Receiver(ThreadingHTTPServer):
    """Records each JSON body that is sent to it in `bodies`, and in `accepted` too if it answered with success.

    It answers 400 if `validate` returns an error text for the body. Otherwise it answers with the `statuses` in
    turn, and then with `success`. A status may be a tuple with the answer's text and its header Retry-After.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.bodies, self.headers, self.paths, self.times = [], [], [], []
        self.accepted, self.statuses = [], []
        self.validate, self.success = lambda _: None, (200, "ok", None)
        self.address = f"127.0.0.1:{self.server_port}"
        self.url, self.notify = f"http://{self.address}/hook/s3cret", f"json://{self.address}/chat/s3cret"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    @property
    def titles(self):
        """The titles of the accepted messages, without the sender's name."""
        return [re.sub(r"^.*?: ", "", body["title"]) for body in self.accepted]

    @property
    def states(self):
        return [re.search("has begun|has changed|is [a-z ]+$|$", title)[0] for title in self.titles]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        server.headers.append(self.headers)
        server.paths.append(self.path)
        server.times.append(time.monotonic())
        problem = server.validate(body)
        answer = 400 if problem else server.statuses.pop(0) if server.statuses else server.success
        if answer == server.success:
            server.accepted.append(body)
        server.bodies.append(body)
        status, text, retry_after = (
            answer if isinstance(answer, tuple) else (answer, f"{problem or 'not now'} at {self.path}", None)
        )
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        if retry_after:
            self.send_header("Retry-After", retry_after)
        self.end_headers()
        self.wfile.write(text.encode())

    do_PUT = do_POST

    def log_message(self, *_):
        pass


class MailServer(socketserver.ThreadingTCPServer):
    """Records the recipients of each message in `delivered`.

    `refusals` has, for a recipient or for a command such as "AUTH", the reply codes that it gets in turn.
    """

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _MailHandler)
        self.delivered, self.refusals = [], {}
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()


class _MailHandler(socketserver.StreamRequestHandler):
    def handle(self):
        recipients = []
        self.wfile.write(b"220 ready\r\n")
        for line in map(bytes.decode, self.rfile):
            verb, address = line[:4].upper(), line.partition("<")[2].partition(">")[0]
            reply = {"EHLO": "250-hello\r\n250 AUTH PLAIN", "AUTH": "235 ok", "QUIT": "221 bye"}.get(
                verb, "250 ok"
            )
            if codes := self.server.refusals.get(address if verb == "RCPT" else verb):
                reply = f"{codes.pop(0)} no"
            elif verb == "RCPT":
                recipients.append(address)
            elif verb == "DATA":
                self.wfile.write(b"354 go on\r\n")
                list(iter(self.rfile.readline, b".\r\n"))
                self.server.delivered += recipients
                recipients = []
            self.wfile.write(f"{reply}\r\n".encode())
