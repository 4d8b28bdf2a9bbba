"""A notebook server on loopback, and a headless Chromium to look at it."""

import contextlib
import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import time

PATIENCE = 600  # seconds; the first fit may have to compile its kernels on a busy machine
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
KERNEL = "this-python"
SETTINGS = {
    "@jupyterlab/apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "@jupyterlab/notebook-extension/tracker": {"windowingMode": "none"},
}


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))


def write_notebook(path, sources):
    blank = {"cell_type": "code", "metadata": {}, "outputs": [], "execution_count": None}
    cells = [blank | {"id": f"cell{i}", "source": source} for i, source in enumerate(sources)]
    kernel = {"name": KERNEL, "display_name": KERNEL, "language": "python"}
    content = {"cells": cells, "metadata": {"kernelspec": kernel}}
    write_json(path, content | {"nbformat": 4, "nbformat_minor": 5})


def _address(server, runtime, log):
    """The server takes a free port, and names it in a file once it has it."""
    deadline = time.monotonic() + PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        for path in runtime.glob("jpserver-*.json"):
            with contextlib.suppress(ValueError):  # half written
                return f"http://127.0.0.1:{json.loads(path.read_text())['port']}"
        with contextlib.suppress(subprocess.TimeoutExpired):
            server.wait(0.1)
    raise RuntimeError(f"The notebook server did not start:\n{log.read_text()}")


@contextlib.contextmanager
def serving(notebook, home):
    """The address of `notebook`, on a server that keeps all its own files in `home`."""
    token, log = secrets.token_hex(16), home / "server.log"
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    kernel = {"argv": command, "display_name": KERNEL, "language": "python"}
    write_json(home / "data" / "kernels" / KERNEL / "kernel.json", kernel)
    for name, settings in SETTINGS.items():
        write_json(home / "settings" / f"{name}.jupyterlab-settings", settings)
    folders = {f"JUPYTER_{name.upper()}_DIR": name for name in ("config", "data", "runtime")}
    folders |= {f"JUPYTERLAB_{name.upper()}_DIR": name for name in ("settings", "workspaces")}
    folders["IPYTHONDIR"] = "ipython"
    environment = {key: str(home / name) for key, name in folders.items()}
    options = {
        "ServerApp.ip": "127.0.0.1",
        "ServerApp.port": 0,
        "ServerApp.root_dir": notebook.parent,
        "ServerApp.websocket_ping_interval": 0,  # a slow browser is not a lost one
        "ServerApp.allow_root": True,
        "ServerApp.terminals_enabled": False,
        "JupyterNotebookApp.expose_app_in_browser": True,
        "MappingKernelManager.kernel_info_timeout": PATIENCE,
        "LabApp.extension_manager": "readonly",
    }
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-m", "notebook", "--no-browser"]
            + [f"--{key}={value}" for key, value in options.items()],
            env=os.environ | environment | {"JUPYTER_TOKEN": token},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        yield f"{_address(server, home / 'runtime', log)}/notebooks/{notebook.name}?token={token}"
    finally:
        # On this signal the server ends its kernels. If it is killed, they notice and exit.
        server.send_signal(signal.SIGTERM)
        try:
            server.wait(60)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()
        print(log.read_text().replace(token, "TOKEN"))


@contextlib.contextmanager
def browsing(address):
    """A page with the notebook open and its kernel ready."""
    from playwright.sync_api import expect, sync_playwright

    names = ("chromium", "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    assert executable, f"This test needs one of {names} on PATH."
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=executable, args=FLAGS, timeout=1000 * PATIENCE
        )
        try:
            page = browser.new_page(viewport={"width": 1300, "height": 1300})
            page.set_default_timeout(1000 * PATIENCE)
            page.goto(address)
            page.wait_for_function(
                """() => {
                    const context = window.jupyterapp?.shell.currentWidget?.sessionContext;
                    return context?.isReady && context.kernelDisplayStatus === "idle";
                }"""
            )
            yield page
        finally:
            browser.close()


def run_cell(page, number):
    """Run a cell to its end, and return the place of its output."""
    cell = page.locator(".jp-Notebook .jp-CodeCell").nth(number)
    cell.locator(".cm-content").click()
    page.keyboard.press("Control+Enter")
    output = cell.locator(".jp-OutputArea-output").first
    output.wait_for()
    error = cell.locator('[data-mime-type="application/vnd.jupyter.stderr"]', has_text="Traceback")
    assert not error.count(), error.first.inner_text()
    return cell.locator(".jp-OutputArea")
