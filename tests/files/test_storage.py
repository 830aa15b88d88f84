from gk_beam.files import storage


def test_an_output_may_be_under_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with storage.atomic_write("~/a.csv") as file:
        file.write(b"x")
    assert (tmp_path / "a.csv").read_bytes() == b"x"
    assert storage.canonical_path("~/a.csv") == storage.canonical_path(str(tmp_path / "a.csv"))
