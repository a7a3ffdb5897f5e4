"""A real HTTP server and a real SMTP server on loopback, which keep what they are sent."""

import asyncio
import email
import email.policy
import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from types import SimpleNamespace

from aiosmtpd.smtp import SMTP

SECRET = "s3cr3tT0ken"


@contextmanager
def webhook():
    """It answers with `status`, after calling `before`. Like some real ones, it echoes its path."""
    hook = SimpleNamespace(messages=[], status=200, requests=0, before=lambda: None)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            hook.requests += 1
            hook.before()
            if hook.status == 200:
                hook.messages.append((sent["title"], sent["message"]))
            if hook.status:
                self.send_response(hook.status)
                self.end_headers()
                self.wfile.write(self.path.encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        hook.url = f"json://127.0.0.1:{server.server_port}/hook/{SECRET}"
        hook.titles = lambda: [title for title, _ in hook.messages]
        try:
            yield hook
        finally:
            server.shutdown()


@contextmanager
def mailbox():
    box = SimpleNamespace(mails=[])

    async def keep(server, session, envelope):
        box.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    loop, handler = asyncio.new_event_loop(), SimpleNamespace(handle_DATA=keep)
    listening = loop.create_server(lambda: SMTP(handler, hostname="localhost", loop=loop), "127.0.0.1", 0)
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
