"""Has Ansible print each node's result as a line of JSON."""

import json
from typing import Any

from ansible.plugins.callback import CallbackBase


class CallbackModule(CallbackBase):  # type: ignore[misc]
    CALLBACK_VERSION = 2.0
    CALLBACK_TYPE = "stdout"
    CALLBACK_NAME = "fairmesh_lines"

    def v2_runner_on_ok(self, result: Any) -> None:
        if "answer" in result.result:
            _print(result, result.result["answer"])

    def v2_runner_on_failed(self, result: Any, ignore_errors: bool = False) -> None:
        told = result.result
        cause = str(told.get("module_stderr") or told.get("module_stdout") or "").strip().rpartition("\n")[2]
        _print(result, told.get("answer") or {"state": "failed", "detail": f"{told.get('msg', '')} {cause}"})

    def v2_runner_on_unreachable(self, result: Any) -> None:
        _print(result, {"state": "unreachable", "detail": str(result.result.get("msg"))})


def _print(result: Any, answer: dict[str, Any]) -> None:
    print(json.dumps({"host": result.host.name, "answer": answer}), flush=True)
