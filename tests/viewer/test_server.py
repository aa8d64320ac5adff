"""The viewer answers only this machine's browser, with the token, and serves no other file."""

import functools
import http.client
import signal
import socket
import subprocess
from urllib.parse import urlsplit

import psutil
import pytest

import aem
from helpers.projects import AEM, command


@pytest.fixture(scope="module")
def viewer():
    with aem.view(aem.datasets.demo_result(), browser=False) as running:
        yield running


def status(url, path, **headers):
    address = urlsplit(url)
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=30)
    connection.request(
        "GET", path.format(token=address.query.removeprefix("token=")), headers=headers
    )
    try:
        return connection.getresponse().status
    finally:
        connection.close()


@pytest.mark.parametrize(
    ("path", "headers", "wanted"),
    [
        ("/?token={token}", {}, 302),
        ("/{token}/", {}, 200),
        (
            "/{token}/",
            {"Host": "localhost:8000", "Origin": "http://localhost:8000"},
            200,
        ),  # a tunnel
        ("/", {}, 403),
        ("/?token=wrong", {}, 403),
        ("/?token=%C3%A9", {}, 403),
        ("/static/js/bokeh.min.js", {}, 403),
        ("/ws", {}, 403),
        ("/{token}/", {"Host": "example.invalid"}, 403),
        ("/?token={token}", {"Host": "localhost.example.invalid"}, 403),
        ("/{token}/ws", {"Origin": "http://example.invalid"}, 403),
        ("/{token}/ws", {"Origin": "http://127.0.0.1:1"}, 403),
        ("/{token}/ws", {"Origin": "null"}, 403),
        ("/{token}/static/../../__init__.py", {}, 403),
        ("/{token}/job.toml", {}, 404),
    ],
)
def test_who_is_answered(viewer, path, headers, wanted):
    assert status(viewer.url, path, **headers) == wanted


def test_it_listens_on_the_loopback_address_alone(viewer):
    port = urlsplit(viewer.url).port
    addresses = {
        link.laddr.ip for link in psutil.Process().net_connections() if link.laddr.port == port
    }
    assert addresses == {"127.0.0.1"} and viewer.url in viewer._repr_html_()


def test_the_command_prints_its_address_and_stops_at_ctrl_c(tmp_path):
    aem.datasets.demo_result().to_netcdf(tmp_path / "a.nc")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "choose another" in command("view", tmp_path, "--no-browser", "--port", port).output
    arguments = [*AEM, "view", tmp_path, "--no-browser", "--port", str(port)]
    # A shell's background job would pass on that it ignores Ctrl-C.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        try:
            url = process.stdout.readline().split()[-1]
            assert urlsplit(url).port == port and status(url, "/{token}/") == 200
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
