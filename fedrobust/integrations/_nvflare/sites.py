"""What NVFlare itself knows of a result, and of the workflow that asked for it."""

from typing import Any

from nvflare.apis.client import Client
from nvflare.apis.fl_constant import FLContextKey, ReservedKey, ServerCommandKey


def site_of(shareable: Any, fl_ctx: Any) -> str | None:
    """Return who sent a result, or None if that is in doubt. What the site wrote has no say."""
    peer = fl_ctx.get_peer_context()
    name = peer and peer.get_identity_name()
    name = name or shareable.get_peer_prop(ReservedKey.IDENTITY_NAME, None)
    # A server also notes whose token the result came with.
    holder = shareable.get_header(ServerCommandKey.FL_CLIENT)
    if not isinstance(name, str) or (isinstance(holder, Client) and holder.name != name):
        return None
    return name


def controller_of(aggregator: Any, fl_ctx: Any) -> Any:
    """Return the server's running controller, if it has this aggregator."""
    workflow = fl_ctx.get_prop(FLContextKey.WORKFLOW)
    engine = fl_ctx.get_engine()
    if workflow is None or engine is None:
        return None
    controller = engine.get_component(workflow)
    return controller if getattr(controller, "aggregator", None) is aggregator else None
