import asyncio
import time

import pytest
from distributed import Security
from distributed.comm import CommClosedError, connect, listen

import scene_unmix.run.cluster.dask_runner  # noqa: F401  as every run on a cluster does


def test_a_peer_that_hangs_up_leaves_the_other_connections_whole():
    async def talk():
        security, accepted = Security.temporary(), asyncio.Queue()
        async with listen(
            "tls://127.0.0.1:0", accepted.put, **security.get_listen_args("scheduler")
        ) as server:
            pairs = []
            for _ in range(2):
                peer = await connect(server.contact_address, **security.get_connection_args("worker"))
                pairs.append((peer, await accepted.get()))
            (leaving, left), (staying, kept) = pairs

            # The event loop must not run meanwhile, or the hang-up is noticed before the socket is reset.
            leaving.abort()
            left.stream.write(b"too late")
            time.sleep(0.1)
            with pytest.raises(CommClosedError):
                await left.read()

            reading = asyncio.ensure_future(kept.read())
            await asyncio.sleep(0)
            await staying.write("still here")
            assert await reading == "still here"
            staying.abort(), kept.abort()

    asyncio.run(talk())
