"""Regions, endpoints and credentials, as a server on loopback sees them."""

import pickle
import re

import pytest

from sandwich_dask.errors import InputError
from sandwich_dask.storage.location import Location
from tests.faults.proxy import proxy
from tests.storage.servers import KEY, SECRET


def region_of(request):
    found = re.search(r"/([\w-]+)/s3/aws4_request", request.headers.get("Authorization", ""))
    return found and found[1]


@pytest.mark.parametrize("keys_in", ["profile", "environment"])
@pytest.mark.parametrize(
    "section",
    [
        "[profile night]\nregion = eu-north-1\nendpoint_url = {}",
        "[default]\nregion = eu-north-1\nendpoint_url = {}",
        "[services own]\ns3 =\n  endpoint_url = {}\n[default]\nregion = eu-north-1\nservices = own",
    ],
)
def test_a_profile_gives_the_region_and_the_endpoint(section, keys_in, site, tmp_path, monkeypatch):
    text = section.format(site.url)
    if keys_in == "profile":
        text += f"\naws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}"
    else:
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    (tmp_path / "config").write_text(text)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    if "night" in section:
        monkeypatch.setenv("AWS_PROFILE", "night")
    # Were the endpoint passed over, the request would end at this proxy, and not at Amazon.
    options = {"client_options": {"proxy_url": site.url}, "max_retries": 0}
    Location.parse("s3://box/x", options).write_bytes(b"1")
    ((_, path, headers),) = site.requests
    assert path == f"{site.url}/box/x"
    assert f"{KEY}/" in headers["Authorization"]
    assert "/eu-north-1/s3/" in headers["Authorization"]


@pytest.mark.parametrize(("status", "code"), [(301, "PermanentRedirect"), (400, "Malformed")])
@pytest.mark.parametrize("first", ["stat", "read_bytes", "files"])
def test_the_region_of_a_bucket_is_found(status, code, first, bucket):
    bucket.put("x", b"content")
    regions = []

    def rule(request):
        regions.append(region_of(request))
        if regions[-1] != "ap-south-1":
            return request.refuse(status, code, {"x-amz-bucket-region": "ap-south-1"})
        return request.relay()

    with proxy(bucket.endpoint, rule) as server:
        location = Location.parse(bucket.url("x"), bucket.options | {"endpoint_url": server.url})
        getattr(location, first)()
        assert pickle.loads(pickle.dumps(location)).read_bytes() == b"content"
    assert regions[0] == "us-east-1"
    assert regions[-3:] == [None, "ap-south-1", "ap-south-1"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", " "])
@pytest.mark.parametrize("given_as", ["variables", "options"])
def test_an_aws_credential_may_end_in_a_newline(ending, given_as, site, monkeypatch):
    values = {"access_key_id": KEY, "secret_access_key": SECRET, "session_token": "a-token"}
    values |= {"region": "eu-west-1", "endpoint_url": site.url}
    options = {"client_options": {"proxy_url": site.url}, "max_retries": 0}
    for name, value in values.items():
        if given_as == "options":
            options[name] = value + ending
        else:
            monkeypatch.setenv(f"AWS_{name.upper()}", value + ending)
    Location.parse("s3://box/x", options).write_bytes(b"1")
    ((_, _, headers),) = site.requests
    assert re.search(rf"={KEY}/\d+/eu-west-1/s3/", headers["Authorization"])
    assert headers["X-Amz-Security-Token"] == "a-token"


@pytest.mark.parametrize(
    ("url", "name", "value", "proof"),
    [
        ("gs://box/x", "GOOGLE_BEARER_TOKEN", SECRET, f"Bearer {SECRET}"),
        ("az://box/x", "AZURE_STORAGE_TOKEN", SECRET, f"Bearer {SECRET}"),
        ("az://box/x", "AZURE_STORAGE_SAS_TOKEN", "sig=signed", "?sig=signed "),
        ("az://box/x", "AZURE_STORAGE_ACCOUNT_KEY", "c2VjcmV0", "SharedKey me:"),
    ],
)
@pytest.mark.parametrize("ending", ["", "\n"])
def test_the_variables_of_the_other_providers(url, name, value, proof, ending, site, monkeypatch):
    monkeypatch.setenv(name, value + ending)
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "me" + ending)
    options = {"endpoint_url": site.url, "client_options": {"proxy_url": site.url}}
    Location.parse(url, options | {"max_retries": 0}).write_bytes(b"1")
    ((_, path, headers),) = site.requests
    assert proof in f"{path} {headers['Authorization']}"


def test_a_web_address_and_a_header_may_end_in_a_newline(site):
    (site.folder / "x").write_bytes(b"1")
    location = Location.parse(f"{site.url}/x?sig=1\n", {"headers": {"X-Key": "hush\n"}})
    assert location.read_bytes() == b"1"
    assert [(path, head["X-Key"]) for _, path, head in site.requests] == [("/x?sig=1", "hush")]


def test_a_line_break_within_a_credential_is_named(site, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", f"{KEY}\n{SECRET}")
    with pytest.raises(InputError, match="AWS_ACCESS_KEY_ID holds a line break") as caught:
        Location.parse("s3://box/x", {"endpoint_url": site.url}).exists()
    assert SECRET not in str(caught.value)
