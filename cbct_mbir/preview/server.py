"""Serves the page on the loopback interface, to those who know its token."""

import html
import json
import logging
import os
import secrets
import socket
import sys
import tempfile
import threading
import webbrowser
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import flask
from pydantic import ValidationError
from waitress.server import create_server

from cbct_mbir.errors import InputError, explain
from cbct_mbir.preview.controls import Choices
from cbct_mbir.preview.session import Image, Session
from cbct_mbir.runtime.watching import Stopped
from cbct_mbir.settings.base import Section

log = logging.getLogger(__name__)

HOST = "127.0.0.1"
MOST_REQUEST_BYTES = 1 << 16
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


class _SliceRequest(Section):
    choices: Choices
    height_mm: float | None = None
    is_quick: bool = False


def _text(message: str, status: int) -> flask.Response:
    return flask.Response(message.encode(errors="replace"), status, mimetype="text/plain")


def _binary(image: Image) -> flask.Response:
    """An image as float32, with its size and place as JSON in a header."""
    values, facts = image
    header = json.dumps({"height": values.shape[0], "width": values.shape[1], **facts})
    return flask.Response(
        values.astype("<f4").tobytes(), mimetype="application/octet-stream", headers={"X-Image": header}
    )


def _routes(session: Session) -> flask.Blueprint:
    page = flask.Blueprint("page", __name__, static_folder="static", static_url_path="/static")

    def choices() -> Choices:
        return Choices.model_validate_json(flask.request.get_data())

    @page.post("/slice")
    def slice_() -> flask.Response:
        asked = _SliceRequest.model_validate_json(flask.request.get_data())
        return _binary(session.slice(asked.choices, asked.height_mm, is_quick=asked.is_quick))

    @page.post("/stop")
    def stop() -> dict[str, Any]:
        session.stop()
        return {}

    page.add_url_rule("/", "index", lambda: page.send_static_file("index.html"))
    page.add_url_rule("/scan", "scan", session.describe)
    page.add_url_rule("/progress", "progress", session.progress)
    page.add_url_rule("/frame/<int:view>", "frame", lambda view: _binary(session.frame(view)))
    page.add_url_rule(
        "/evidence.png", "evidence", lambda: flask.Response(session.evidence, mimetype="image/png")
    )
    page.add_url_rule("/config", "config", lambda: session.config(choices()), methods=["POST"])
    page.add_url_rule("/save", "save", lambda: session.save(choices()), methods=["POST"])
    return page


def application(session: Session, token: str) -> flask.Flask:
    """The page and its requests, all under /TOKEN/. Addresses are relative, so any tunnel serves."""
    app = flask.Flask(__name__, static_folder=None)
    app.json.sort_keys = False  # type: ignore[attr-defined]
    app.register_blueprint(_routes(session), url_prefix=f"/{token}")

    @app.before_request
    def check_token() -> flask.Response | None:
        given = flask.request.path.split("/")[1]
        if secrets.compare_digest(given.encode(errors="replace"), token.encode()):
            return None
        return _text("Open the whole address that `cbct-mbir preview` printed.", 403)

    @app.after_request
    def add_headers(response: flask.Response) -> flask.Response:
        response.headers.update(HEADERS)
        return response

    @app.errorhandler(ValidationError)
    def refuse_value(error: ValidationError) -> flask.Response:
        problem = error.errors()[0]
        names = [step for step in problem["loc"] if isinstance(step, str) and step != "choices"]
        return _text(f"{' '.join(names[:2]) or 'The request'}: {problem['msg']}.", 400)

    for kind in (InputError, OSError, MemoryError):
        app.register_error_handler(kind, lambda error: _text((explain(error) or ("", 0))[0], 400))
    app.register_error_handler(Stopped, lambda _: _text("Stopped.", 409))
    return app


@contextmanager
def _opened_in_browser(address: str) -> Iterator[None]:
    """Open the address by way of a private file, since other users can read a browser's arguments."""
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder) / "preview.html").write_text(
            f'<!doctype html><meta http-equiv="refresh" content="0; url={html.escape(address)}">'
        )
        threading.Thread(target=webbrowser.open, args=(link.as_uri(),), daemon=True).start()
        yield


def has_screen() -> bool:
    """Whether a browser could open a window here."""
    return sys.platform == "darwin" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def listening_socket(port: int) -> socket.socket:
    """A socket on the loopback interface. Port 0 takes any that is free."""
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Port {port} cannot be used: {cause}. Give another --port, or none.") from error


def serve(
    session: Session, listener: socket.socket, announce: Callable[[str], None], *, opens_browser: bool
) -> None:
    """Serve the page until the process is interrupted. `announce` gets its address."""
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    server = create_server(
        application(session, token), sockets=[listener], threads=6, max_request_body_size=MOST_REQUEST_BYTES
    )
    announce(address := f"http://{HOST}:{port}/{token}/")
    log.info("From another machine, first run: ssh -N -L %d:%s:%d %s", port, HOST, port, socket.gethostname())
    log.info("Press Ctrl-C to end.")
    threading.Thread(target=server.run, daemon=True).start()
    with _opened_in_browser(address) if opens_browser else nullcontext(), suppress(KeyboardInterrupt):
        threading.Event().wait()
    session.close()
