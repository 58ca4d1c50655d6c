"""A controller and its shards in the test's own event loop, around a real NATS server."""

import asyncio
import sqlite3
from contextlib import closing
from shutil import copytree, rmtree

from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.role import Role
from emcm.runtime.backhaul.controller_node import ControllerNode
from emcm.runtime.backhaul.settings import load_settings
from emcm.runtime.backhaul.shard_node import ShardNode

RADIO = "radio: {endpoints_per_access_point: 1, time_delay: 0s, latency: 1ms}"


async def until(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)


class Cluster:
    """A state whose name starts with "hub" is a controller's, and "one" and "two" are shards'."""

    def __init__(self, folder, url):
        self.folder, self.url = folder, url
        self.text, self.shards = f"{RADIO}\nendpoints: [{{count: 1}}]", 1
        self.nodes, self._tasks, self._stops = {}, {}, {}

    async def start(self, name):
        """Return the node once it is ready, or raise what it was refused with."""
        ready, self._stops[name] = asyncio.get_running_loop().create_future(), asyncio.Event()
        task = self._tasks[name] = asyncio.create_task(self._run(name, ready))
        await asyncio.wait([task, ready], return_when=asyncio.FIRST_COMPLETED)
        if not ready.done():
            await self.ending(name)
        self.nodes[name] = ready.result()
        return self.nodes[name]

    async def start_joined(self, *names):
        nodes = [await self.start(name) for name in names]
        await self.joined()
        return nodes

    async def joined(self):
        await until(lambda: all(node.status()["joined"] for node in self.nodes.values()))

    async def stop(self, *names):
        for name in names or list(self._tasks):
            self._stops[name].set()
            await self.ending(name)

    async def ending(self, name):
        """Wait for a node to stop, and raise its error if it has one."""
        self.nodes.pop(name, None)
        await asyncio.wait_for(self._tasks.pop(name), 60)

    async def run_until_it_stops(self, name):
        await self.start(name)
        await self.ending(name)

    async def first_to_stop(self):
        await until(lambda: any(task.done() for task in self._tasks.values()))
        return next(name for name, task in self._tasks.items() if task.done())

    def copy(self, name, to):
        """Copy what is committed, which is all that a `kill -9` at this moment would leave."""
        (self.folder / to).mkdir()
        source, target = (sqlite3.connect(self.folder / each / "fleet.db") for each in (name, to))
        with closing(source), closing(target):
            source.backup(target)

    def restore(self, name, source):
        rmtree(self.folder / name)
        copytree(self.folder / source, self.folder / name)

    async def _run(self, name, ready):
        kind, role = ShardNode, Role("shard", 1 + name.startswith("two"), self.shards)
        if name.startswith("hub"):
            kind, role = ControllerNode, Role("controller")
        async with open_fleet(
            parse_fleet_config(self.text), self.folder / name, role=role, build=kind
        ) as node:

            async def serve():
                async with node.on_backhaul(load_settings(self.url, "emcm")):
                    ready.set_result(node)
                    await self._stops[name].wait()

            await node.run(serve())
