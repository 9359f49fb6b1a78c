"""Numbers that no field can hold, and tags without a name."""

import json

import pytest

import now
from now.control.api import Api

NOT_FINITE = ["NaN", "Infinity", "-Infinity", "1e999", "9" * 5000]
HUGE = ["9" * 400, "-" + "9" * 400, str(2**200)]
VALID = {"name": "x", "key": "k", "low": 0, "high": 1, "method": "estimate"}


def numbers(node):
    """Each numeric field of each route, and valid values for the route's other fields."""
    for route in Api(node).routes():
        fields = route.takes.model_json_schema().get("properties", {})
        valid = {name: value for name, value in VALID.items() if name in fields}
        if "value_base64" in fields:
            valid["value"] = ""
        for name, schema in fields.items():
            if {each.get("type") for each in schema.get("anyOf", [schema])} & {"integer", "number"}:
                yield route, name, valid


async def test_every_number_refuses_what_is_huge_or_not_finite(api):
    found = list(numbers(api.node))
    assert len(found) > 25
    for route, name, valid in found:
        for text in NOT_FINITE + HUGE:
            if route.method == "GET":
                request = {"params": {name: text}}
            else:
                request = {"data": json.dumps(valid | {name: "?"}).replace('"?"', text)}
            async with api.http.request(route.method, route.path, **request) as response:
                case = route.path, name, text[:9]
                assert response.status in (400, 413), case
                assert len((await response.json())["message"]) < 1000, case


async def test_deep_nesting_is_refused(api):
    async with api.http.post("/v1/tags", data='{"set": ' + "[" * 10**5) as response:
        assert (response.status, (await response.json())["error"]) == (400, "invalid")


async def test_a_tag_needs_a_name(api):
    refusal = {"error": "invalid", "message": "tags: a name cannot be empty"}
    for field in ("set", "tags"):
        assert await api.post("/v1/tags", **{field: {"": "web"}}) == (400, refusal)
    with pytest.raises(now.ConfigError, match="cannot be empty"):
        await api.node.set_tags({"": ""})
    assert api.node.tags == {"zone": "a"}


async def test_a_node_whose_settings_have_a_nameless_tag_runs_and_can_delete_it(served, founder):
    node = founder(tags={"": "old"})
    await node.start()
    api = await served(node)
    assert await api.post("/v1/tags", set={"a": "1"}) == (200, {"tags": {"": "old", "a": "1"}})
    assert await api.post("/v1/tags", delete=[""]) == (200, {"tags": {"a": "1"}})
