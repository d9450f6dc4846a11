"""Reaching a Dask cluster, and running tasks on it."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from dml4ssi.errors import InputError

CONNECT_SECONDS = 5
WORKER_SECONDS = 30


@contextmanager
def connect(cluster: Any) -> Iterator[Any]:
    """A client: the caller's own, one for a scheduler's address, or one for a new local cluster."""
    if find_spec("distributed") is None:
        raise InputError("A cluster needs Dask. Install dml4ssi with its extra: cluster.")
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        client = cluster
        if cluster == "local":
            quiet = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.ERROR}
            loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(LocalCluster(threads_per_worker=1, **loopback, **quiet))
        if not isinstance(cluster, Client):
            if not isinstance(cluster, str) and not hasattr(cluster, "scheduler_address"):
                raise InputError(
                    f'cluster must be a Dask client, an address or "local", not {cluster!r}.'
                )
            try:
                client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {cluster!r} ({error}). Check the address, "
                    'and that the scheduler is running, or use "local".'
                ) from error
            stack.enter_context(client)
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Connect it again.")
        try:
            if not client.nthreads():
                client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError("The Dask scheduler has no workers. Start at least one.") from error
        yield client


def _call(function: bytes, *arguments: Any) -> Any:
    try:
        return pickle.loads(function)(*arguments)
    except InputError as error:  # the caller's to report, not a failure for the worker's log
        return error


def submit(client: Any, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Any:
    """A future for each call. The function travels once, and is sent again to a new worker."""
    import cloudpickle

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(bytes, cloudpickle.dumps(function), pure=False)
    return [client.submit(_call, shared, *each, pure=False) for each in arguments]


def run_tasks(
    client: Any, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[int, Any]]:
    """Each call's position and result, as they finish."""
    from distributed import KilledWorker, as_completed

    waiting = {future: i for i, future in enumerate(submit(client, function, arguments))}
    try:
        for future in as_completed(waiting, loop=client.loop):
            result = future.result()
            if isinstance(result, InputError):
                raise result
            yield waiting.pop(future), result
    except KilledWorker as error:
        raise InputError("Workers keep dying on one task. Give each more memory.") from error
    finally:
        if waiting and client.status == "running":
            client.cancel(list(waiting))
