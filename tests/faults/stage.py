"""Where a campaign runs: its bucket, its proxies and its cluster, on loopback or on hosts apart."""

import multiprocessing
from contextlib import ExitStack

from tests.faults import network
from tests.faults.proxy import Request, proxy
from tests.storage.servers import KEY, SECRET

WORKERS = 2


def _actor(name, *arguments):
    from tests.faults import actors

    getattr(actors, name)(*arguments)


class Stage(ExitStack):
    """``rule`` answers every request that a job or a worker makes of the bucket."""

    def __init__(self, bucket, folder, apart):
        super().__init__()
        self.bucket, self.folder, self.rule = bucket, folder, Request.relay
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(["tests.faults.actors"])
        names = ["job", "scheduler", *range(WORKERS)]
        self.hosts = {n: network.Host(10 + i) if apart else None for i, n in enumerate(names)}
        self._places = {name: self._place(name) for name in names}
        self._address, self._workers = None, {}
        self.callback(self.kill_cluster)

    def _place(self, name):
        host, home = self.hosts[name], self.folder / f"home-{name}"
        home.mkdir()
        relay = proxy(self.bucket.endpoint, lambda request: self.rule(request))
        server = host.run(self.enter_context, relay) if host else self.enter_context(relay)
        environment = {"AWS_ENDPOINT_URL": server.url, "AWS_REGION": "us-east-1"}
        environment |= {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
        environment |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
        return host and host.namespace, home, environment

    def _ip(self, name):
        return self.hosts[name].address if self.hosts[name] else "127.0.0.1"

    def start(self, actor, host, *arguments):
        arguments = (actor, self._places[host], *arguments)
        process = self.context.Process(target=_actor, args=arguments, daemon=True)
        process.start()
        return process

    def cluster(self):
        """The address of the scheduler, with a worker started on each host that has none."""
        if self._address is None:
            here, there = self.context.Pipe()
            self._scheduler = self.start("scheduler", "scheduler", self._ip("scheduler"), there)
            assert here.poll(60), "The scheduler did not start."
            self._address = here.recv()
        for n in set(range(WORKERS)) - self._workers.keys():
            here, there = self.context.Pipe()
            self._workers[n] = self.start("worker", n, self._ip(n), self._address, there)
            assert here.poll(60), "A worker did not start."
        return self._address

    def kill_cluster(self):
        if self._address:
            self._scheduler.kill()
            self._address = None
        self.kill_workers()

    def kill_workers(self, which=range(WORKERS)):
        for n in which:
            if worker := self._workers.pop(n, None):
                worker.kill()
                worker.join()
