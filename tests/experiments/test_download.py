import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from torch_proxas.experiments import load_binary


@pytest.fixture
def site(monkeypatch, tmp_path):
    """A loopback server whose answer the test sets."""
    answer = {"status": 200, "missing": 0, "requests": []}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer["requests"].append(self.path)
            self.send_response(answer["status"])
            self.send_header("Content-Length", len(answer["body"]) + answer["missing"])
            self.end_headers()
            self.wfile.write(answer["body"])

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    monkeypatch.setenv("TORCH_PROXAS_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("TORCH_PROXAS_DATA", raising=False)
    yield answer
    server.shutdown()
    server.server_close()


def test_a_download_is_cached(site, lookalike):
    site["body"] = lookalike
    assert load_binary("australian")[0].equal(load_binary("australian")[0])
    assert site["requests"] == ["/australian"]


def test_the_data_folder_comes_first_and_is_checked(site, lookalike, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_PROXAS_DATA", str(tmp_path))
    (tmp_path / "australian").write_bytes(lookalike)
    assert load_binary("australian")[0].shape == (690, 14) and not site["requests"]
    (tmp_path / "australian").write_bytes(lookalike.split(b"\n", 1)[1])
    with pytest.raises(ValueError, match="truncated"):
        load_binary("australian")


@pytest.mark.parametrize(
    ("name", "answer", "cause"),
    [
        ("australian", {"status": 404}, "404"),
        ("australian", {"missing": 9}, "closed"),
        ("australian", {"body": b"<html>"}, "no features"),
        ("covtype", {}, "MD5"),
    ],
)
def test_a_failed_download_leaves_nothing(site, lookalike, tmp_path, name, answer, cause):
    site.update({"body": lookalike, **answer})
    with pytest.raises(OSError, match=f"{cause}.*by hand and save it as .*torch_proxas.{name}"):
        load_binary(name)
    assert not list((tmp_path / "torch_proxas").iterdir())
