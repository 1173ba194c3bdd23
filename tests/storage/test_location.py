import os
import pickle
from pathlib import Path

import pytest

from sandwich_dask.errors import InputError
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.redact import redact


@pytest.mark.parametrize(
    ("given", "name"),
    [("a b/données.zarr/", "données.zarr"), ("what?#.nii", "what?#.nii"), ("~none~", "~none~")],
)
def test_a_path_keeps_its_characters(given, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    location = Location.parse(given)
    assert (location.local, location.name) == (tmp_path / given, name)
    assert pickle.loads(pickle.dumps(location)) == location


def test_a_file_url_is_a_path(tmp_path):
    assert Location.parse((tmp_path / "a b").as_uri()).local == tmp_path / "a b"


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://me:hush@host.invalid/a%20b.zarr/?sig=hush#top", "https://host.invalid/a b.zarr"),
        ("az://box/x.zarr?sig=hush", "az://box/x.zarr"),
        ("S3://box/x.zarr/", "s3://box/x.zarr"),
    ],
)
def test_printing_reveals_no_secret(given, shown):
    location = Location.parse(given, {"secret": "hush"})
    assert (str(location), repr(location)) == (shown, f"Location({shown!r})")
    assert location.local is None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("", "not a path"),
        (3, "got a int"),
        ("ftp://me:hush@host.invalid/x", "Cannot open ftp://"),
        ("simplecache::s3://box/x", "Cannot open"),
        ("s3://me:hush@box/x", "bucket and a path alone"),
        ("s3://me:hush/hush@box/x", "bucket and a path alone"),
        ("s3://box/x?X-Amz-Signature=hush", "bucket and a path alone"),
        ("s3://box/a/../x", "'..'"),
        ("s3:///x", "empty"),
        (Path("s3://box/x"), "starts with s3://"),
        ("file://host/x", "names a host"),
    ],
)
def test_a_bad_address_is_refused(given, message):
    with pytest.raises(InputError, match=message) as caught:
        Location.parse(given)
    assert "hush" not in str(caught.value)


def test_containment_sees_through_links_and_not_through_prefixes(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "link").symlink_to("a")
    (tmp_path / "file").touch()
    os.link(tmp_path / "file", tmp_path / "twin")
    here = Location.parse(tmp_path)
    assert here.child("a").contains(here.child("link/new/store"))
    assert here.child("file").contains(here.child("twin"))
    assert not here.child("a").contains(here.child("ab"))
    assert Location.parse("s3://box/a").contains(Location.parse("s3a://box/a/b"))
    assert not Location.parse("s3://box/a").contains(Location.parse("s3://box/ab"))
    assert not Location.parse("s3://box/a").contains(Location.parse("s3://other/a"))


def test_a_scan_follows_links_and_ends_at_loops(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "far").mkdir()
    (tmp_path / "far/chunk").write_bytes(b"123")
    (tmp_path / "far/back").symlink_to(tmp_path / "store")
    (tmp_path / "store/c").symlink_to(tmp_path / "far")
    (tmp_path / "store/self").symlink_to(".")
    (entry,) = Location.parse(tmp_path / "store").scan()
    assert (entry.key, entry.size, entry.link) == ("c/chunk", 3, str(tmp_path / "far/chunk"))


def test_a_link_to_nothing_is_not_an_absent_chunk(tmp_path):
    (tmp_path / "0").symlink_to("not-fetched")
    with pytest.raises(InputError, match="link to nothing"):
        list(Location.parse(tmp_path).scan())


def test_a_write_makes_folders_and_names_an_obstacle(tmp_path):
    location = Location.parse(tmp_path / "a/b")
    assert location.read_bytes() is None
    location.write_bytes(b"x")
    assert [path.read_bytes() for path in (tmp_path / "a").iterdir()] == [b"x"]
    with pytest.raises(InputError, match="is a file"):
        location.child("c").write_bytes(b"x")


def test_redaction_keeps_the_rest_of_a_message():
    text = "GET https://me:pw@host/a?sig=1&b=2 failed for hush-hush in eu-west-1. Why?"
    options = {"region": "eu-west-1", "s3": {"headers": {"X-Auth": "hush-hush"}}}
    assert redact(text, options) == "GET https://host/a failed for *** in eu-west-1. Why?"


@pytest.mark.parametrize(
    "query",
    [
        "n=scan(1)&sig=hush",
        "n='a'&sig=hush",
        'n="<a>"&hush',
        "n=my scan&sig=hush",
        "a@hush",
        "hush",
        "n=a\nb&sig=hush",
        "a=b?c=hush#hush",
        " sig=hush",
        "u=https://hush/x?y",
        "sig=é)hush",
    ],
)
@pytest.mark.parametrize("path", ["", "/a.zarr", "/my scan.zarr"])
def test_no_part_of_a_query_is_shown(query, path):
    url = f"https://host{path}?{query}"
    assert redact(url) == f"https://host{path}"
    assert (
        redact(f"unknown argument {url} (see help)") == f"unknown argument {redact(url)} (see help)"
    )
    assert "hush" not in str(Location.parse(url))


@pytest.mark.parametrize("password", ["hu/sh", "hu?sh", "hu#sh"])
def test_a_password_that_was_not_escaped_is_not_shown(password):
    url = f"https://me:{password}@host/a"
    try:
        shown = str(Location.parse(url))
    except InputError as error:
        shown = str(error)
    assert "hu" not in shown + redact(url)


def test_a_wildcard_picks_files_and_overlaps_those_alone(tmp_path):
    for name in ("b1.tif", "a2.tif", ".a3.tif", "a.txt", "lit[1].tif", "lit1.tif"):
        (tmp_path / name).touch()
    (tmp_path / "folder.tif").mkdir()
    pattern = Location.parse(tmp_path / "*[0-9].tif")
    assert [each.name for each in pattern.matches()] == ["a2.tif", "b1.tif", "lit1.tif"]
    assert pattern.contains(pattern.with_name("new4.tif"))
    assert not pattern.contains(pattern.with_name("smooth.tif"))
    assert not pattern.contains(Location.parse(tmp_path / "below/new4.tif"))
    literal = pattern.with_name("lit[1].tif")
    assert not literal.matches()
    assert not literal.contains(pattern.with_name("lit1.tif"))
    several = Location.parse([tmp_path / "b1.tif", tmp_path / "a2.tif"])
    assert [each.name for each in several.matches()] == ["b1.tif", "a2.tif"]
    assert several.contains(pattern.with_name("a2.tif"))
