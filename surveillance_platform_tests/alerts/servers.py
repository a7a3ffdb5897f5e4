"""A real HTTP server and a real SMTP server on loopback, which keep what they are sent."""

import asyncio
import email
import email.policy
import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from types import SimpleNamespace

from aiosmtpd.smtp import SMTP, AuthResult

SECRET = "s3cr3tT0ken"


@contextmanager
def webhook():
    """It answers with `status`, after calling `before`, or with 413 to a body that it `refuses`.

    Like some real ones, it echoes its path.
    """
    hook = SimpleNamespace(
        messages=[], status=200, requests=0, before=lambda: None, refuses=lambda body: False
    )
    hook.read = lambda sent: (sent["title"], sent["message"])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            title, body = hook.read(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            hook.requests += 1
            hook.login = self.headers["Authorization"]
            hook.before()
            status = 413 if hook.refuses(body) else hook.status
            if status == 200:
                hook.messages.append((title, body))
            if status:
                self.send_response(status)
                self.end_headers()
                self.wfile.write(self.path.encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        hook.port = server.server_port
        hook.url = f"json://127.0.0.1:{hook.port}/hook/{SECRET}"
        hook.titles = lambda: [title for title, _ in hook.messages]
        try:
            yield hook
        finally:
            server.shutdown()


@contextmanager
def mailbox():
    box = SimpleNamespace(mails=[], logins=[])

    async def keep(server, session, envelope):
        box.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def admit(server, session, envelope, mechanism, given):
        box.logins.append((given.login.decode(), given.password.decode()))
        return AuthResult(success=True)

    loop, handler = asyncio.new_event_loop(), SimpleNamespace(handle_DATA=keep)
    options = {"hostname": "localhost", "loop": loop, "authenticator": admit, "auth_require_tls": False}
    listening = loop.create_server(lambda: SMTP(handler, **options), "127.0.0.1", 0)
    server = loop.run_until_complete(listening)
    (thread := Thread(target=loop.run_forever, daemon=True)).start()
    port = server.sockets[0].getsockname()[1]
    box.url = f"mailto://127.0.0.1:{port}?from=study@example.org&to=team@example.org&mode=insecure"
    try:
        yield box
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        server.close()
        loop.run_until_complete(asyncio.sleep(0.05))
        loop.close()
