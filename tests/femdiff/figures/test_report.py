"""The report, in a browser."""

import json
import os
import re
import socket
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest

from tests.helpers import cli, frames, long, summary, write


def browse(path, script):
    """The page after `script`, its console messages, and the addresses that it requested."""
    hook = "<script>addEventListener('error', e => console.error(e.message))</script>"
    page = Path(path).read_text().replace("<head>", f"<head>{hook}") + f"<script>{script}</script>"
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --enable-logging=stderr --user-data-dir=profile"
    ).split() + ["--no-sandbox"] * (os.geteuid() == 0)
    address = write("page.html", page).resolve().as_uri()
    command = ["chromium", *flags, "--log-net-log=net.json", "--dump-dom", address]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    events = [
        event.get("params", {}) for event in json.loads(Path("net.json").read_text())["events"]
    ]
    # The browser's own requests come from no origin.
    requests = [e["url"] for e in events if e.get("initiator", "not an origin") != "not an origin"]
    return done.stdout, re.findall(r"CONSOLE.*", done.stderr), requests


@pytest.mark.slow
def test_the_browser_shows_requests_and_errors():
    with socket.socket() as reserved:  # a port of our own, which refuses the request
        reserved.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{reserved.getsockname()[1]}/a.png"
        page = write("bad.html", f'<head></head><img src="{address}">')
        _, messages, requests = browse(page, "missing()")
    assert address in requests and "missing is not defined" in str(messages)


@pytest.mark.parametrize("spacing", [4, long(1)])
@pytest.mark.slow
def test_treated_demo(spacing):
    for ranks in (1, 2):
        options = (
            "--set",
            f"domain.spacing={spacing}",
            "--set",
            f"output.report={str(ranks > 1).lower()}",
        )
        cli(
            "demo",
            "treated",
            *options,
            "--set=time.save=[100,200,249]",
            "--out",
            ranks,
            ranks=ranks,
            timeout=900,
        )
    found = summary("2")
    assert np.abs(frames("1")[3] - frames("2")[3]).max() < 1e-4
    assert found["mass"] == pytest.approx(summary("1")["mass"], rel=1e-6)
    assert found["budget"]["error"] < 1e-8 and len(found["events"]) == 73
    before, after = (nibabel.load(f"2/density{t}.nii.gz").get_fdata() for t in ("-t249", ""))
    assert (before > 0.75).any() and not after[before > 0.75].any()
    report = Path("2/report.html").read_text()
    assert "not for clinical decisions" in report and not re.search(
        r'(src|href)="(?!data:)', report
    )
    script = """
const all = [...document.querySelectorAll("figure:first-of-type img")];
const shown = () => all.filter(image => image.offsetWidth);
const before = shown(), slider = document.querySelector("input");
slider.value = 2; slider.dispatchEvent(new Event("input"));
document.title = [before.length, shown().length, before[0].src != shown()[0].src, shown()[0].alt];
"""
    page, messages, requests = browse("2/report.html", script)
    assert "<title>1,1,true,t = 200 day</title>" in page and not messages and not requests
