"""Where notifications arrive: a real mail server, and a web server that stands in for the hosted services."""

import email
import email.policy
import json
import ssl
import subprocess
import threading
from dataclasses import dataclass
from email.message import EmailMessage, Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session

from .process import Rig, free_port


def certified(rig: Rig) -> tuple[ssl.SSLContext, Path]:
    """A server's side of TLS for 127.0.0.1, and the certificate of the new CA that signed it."""
    ca, own = rig.path("ca"), rig.path("server")
    signed = f"-CA {ca}.crt -CAkey {ca}.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    for path, more in [(ca, ""), (own, signed)]:
        new = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={path.name}"
        subprocess.run(f"{new} -keyout {path}.key -out {path}.crt {more}".split(), check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(f"{own}.crt", f"{own}.key")
    return context, Path(f"{ca}.crt")


class MailServer:
    """aiosmtpd, with `starttls`, `smtps` or `none`. It knows no gone@, and has no room for full@."""

    USER, PASSWORD = "alerts@example.com", "hush hush ü"

    def __init__(self, rig: Rig, security: str = "starttls") -> None:
        self.port = free_port()
        self.mails: list[EmailMessage] = []
        self.recipients: list[str] = []
        self.logins: list[str] = []
        context, self.ca = certified(rig)
        options: dict[str, dict[str, Any]] = {
            "starttls": {"tls_context": context, "require_starttls": True, "auth_required": True},
            "smtps": {"ssl_context": context, "auth_require_tls": False, "auth_exclude_mechanism": ["PLAIN"]},
            "none": {"auth_require_tls": False},
        }
        server = Controller(
            self,
            "127.0.0.1",
            self.port,
            ready_timeout=30,
            server_hostname="mail.test",
            authenticator=self.log_in,
            **options[security],
        )
        server.start()
        rig.callback(server.stop)

    def log_in(
        self, server: SMTP, session: Session, envelope: Envelope, mechanism: str, login: LoginPassword
    ) -> AuthResult:
        self.logins.append(login.login.decode())
        if (login.login.decode(), login.password.decode()) == (self.USER, self.PASSWORD):
            return AuthResult(success=True)
        return AuthResult(success=False, handled=False, message=f"535 5.7.8 {login.password.decode()} is wrong")

    async def handle_RCPT(self, server: SMTP, session: Session, envelope: Envelope, address: str, _: list[str]) -> str:
        if refusal := {"gone": "550 5.1.1 No such user", "full": "452 4.2.2 Mailbox full"}.get(address.split("@")[0]):
            return refusal
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        self.recipients += envelope.rcpt_tos
        self.mails.append(email.message_from_bytes(envelope.original_content or b"", policy=email.policy.default))
        return "250 Queued as 42"


@dataclass
class Post:
    path: str
    headers: Message
    data: Any


class WebServer:
    """Keeps each POST, and answers with what every service would call a receipt."""

    RECEIPT = b'{"id":"r1","ok":true,"status":1,"errcode":0}'

    def __init__(self, rig: Rig, tls: bool = False) -> None:
        self.posts: list[Post] = []
        posts = self.posts

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"])).decode()
                is_json = self.headers.get_content_type() == "application/json"
                posts.append(Post(self.path, self.headers, json.loads(body) if is_json else dict(parse_qsl(body))))
                reply = b"ok" if self.path.startswith("/services/") else WebServer.RECEIPT
                self.send_response(200)
                self.send_header("Content-Length", str(len(reply)))
                self.end_headers()
                self.wfile.write(reply)

        server = rig.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        if tls:
            context, self.ca = certified(rig)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        rig.callback(server.shutdown)
