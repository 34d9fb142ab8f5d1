"""Headless Chromium, driven through the DevTools protocol on a pair of pipes."""

import base64
import io
import json
import os
import select
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

_FLAGS = (
    "--headless --no-sandbox --no-first-run --disable-background-networking "
    "--disable-component-update --remote-debugging-pipe --window-size=1100,760 "
    "--use-angle=swiftshader --enable-unsafe-swiftshader"
)


class Browser:
    """One tab. `errors` gathers uncaught exceptions, and `requests` every address asked for."""

    def __init__(self, program, profile):
        command = f'exec "$0" {_FLAGS} --user-data-dir="$1" about:blank 3<&0 4>&1 >/dev/null 2>&1'
        self._process = subprocess.Popen(
            ["sh", "-c", command, program, profile], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._unread, self._count, self._tab = b"", 0, {}
        self.errors, self.requests = [], []
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._tab = self.call("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Page", "Runtime", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._tab}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        return self._until(lambda reply: reply.get("id") == self._count)["result"]

    def open(self, path):
        self.call("Page.navigate", url=path.as_uri())
        self._until(lambda event: event.get("method") == "Page.loadEventFired")

    def evaluate(self, expression):
        reply = self.call(
            "Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, **more)
        self.evaluate("new Promise(requestAnimationFrame)")

    def picture(self, **params):
        content = base64.b64decode(self.call("Page.captureScreenshot", **params)["data"])
        return np.asarray(Image.open(io.BytesIO(content)).convert("RGB"))

    def close(self):
        self._process.stdin.close()
        try:
            self._process.wait(20)
        finally:
            self._process.kill()
            self._process.stdout.close()

    def _until(self, wanted):
        while True:
            while b"\0" not in self._unread:
                assert select.select([self._process.stdout], [], [], 180)[0], "Chromium hangs"
                chunk = os.read(self._process.stdout.fileno(), 1 << 20)
                assert chunk, "Chromium has stopped"
                self._unread += chunk
            text, _, self._unread = self._unread.partition(b"\0")
            message = json.loads(text)
            if message.get("method") == "Runtime.exceptionThrown":
                self.errors.append(message["params"]["exceptionDetails"])
            elif message.get("method") == "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"][:100])
            if wanted(message):
                return message


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    tab = Browser(program, tmp_path_factory.mktemp("profile"))
    yield tab
    tab.close()
