"""The JSON Schema of scenario files, for editors. It follows from the models, and so cannot fall behind them."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from fairmesh.formats.files.limits import MAX_ENTRIES, MAX_ID_LENGTH
from fairmesh.model.scenario import Scenario


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def scenario_schema() -> dict[str, Any]:
    schema = Scenario.model_json_schema(schema_generator=_WithoutFieldTitles)
    properties = schema["properties"]
    properties["$schema"] = {"type": "string", "description": "Where an editor finds this schema."}
    for key, limit in MAX_ENTRIES.items():
        properties[key]["maxItems"] = limit
    schema["$defs"]["Node"]["properties"]["id"]["maxLength"] = MAX_ID_LENGTH
    # A file may omit these, since they are filled in before the model is built.
    schema["required"].remove("channels")
    properties["channels"]["description"] = "Unset: the 24 channels of the paper's scenarios 5-8."
    for key in ("name", "channels"):
        properties[key]["type"] = [properties[key]["type"], "null"]
    return {"$schema": _WithoutFieldTitles.schema_dialect, **schema, "title": "Fairmesh scenario"}
