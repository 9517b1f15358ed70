"""`busmgr schema`."""

from busmgr.cli._options import Json


def schema(as_json: Json = False) -> None:
    """Print the JSON Schema of a config.

    It is JSON either way; --json puts it on one line.
    """
    import json

    from busmgr.readers.models import MODELS
    from busmgr.service.config import SiteConfig

    document = SiteConfig.model_json_schema()
    # Suggestions only: a config may spell a name otherwise, or use a driver installed elsewhere.
    document["$defs"]["ReaderConfig"]["properties"]["model"]["examples"] = MODELS.names()
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print(json.dumps(dialect | document, indent=None if as_json else 2), flush=True)
