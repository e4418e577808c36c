from typing import Literal

from ..api import Call, RollbackPlan, RollbackReport
from .token_client import AsyncTokenClient, id_of


def _rollback_target(session: str | None, call: Call | str | None) -> tuple[str, str]:
    if session is not None and call is None:
        return "Session", session
    if call is not None and session is None:
        return "Call", id_of(call)
    raise TypeError("give either `session` or `call`")


class AsyncOperator(AsyncTokenClient):
    """Searching, switches and the audit log have no methods of their own: use `request`."""

    async def plan_rollback(
        self, *, session: str | None = None, call: Call | str | None = None
    ) -> RollbackPlan:
        kind, id = _rollback_target(session, call)
        return RollbackPlan.from_json(await self.request(f"plan{kind}Rollback", id=id))

    async def rollback(
        self, *, session: str | None = None, call: Call | str | None = None, force: bool = False
    ) -> RollbackReport:
        """Undoes one call, or a session and its children, and waits for the report.

        A call whose record has changed since is left, unless you give `force`.
        """
        kind, id = _rollback_target(session, call)
        report = RollbackReport.from_json(await self.request(f"rollback{kind}", id=id, force=force or None))
        while not report.finished:
            report = RollbackReport.from_json(await self.request("getRollback", id=report.id, wait="30s"))
        return report

    async def settle(
        self,
        call: Call | str,
        *,
        outcome: Literal["succeeded", "failed"],
        result: object = None,
        comment: str | None = None,
    ) -> Call:
        """Records what you found out about a call that is `in_doubt`, or about an undo that is."""
        return await self._call("settle", id=id_of(call), outcome=outcome, result=result, comment=comment)

    async def cancel(self, call: Call | str) -> Call:
        return await self._call("cancelCall", id=id_of(call))
