"""The processes of a fault campaign. Each is forked from a server that has done the imports."""

import asyncio
import faulthandler
import importlib
import logging
import os
import pkgutil
import sys
import tempfile
import threading

import dask.config
import distributed

import sandwich_dask
from sandwich_dask.cli.main import main
from tests.faults import network

for module in pkgutil.walk_packages(sandwich_dask.__path__, "sandwich_dask."):
    if "__main__" not in module.name:
        importlib.import_module(module.name)
for name in ("filelock", "scipy.fft", "scipy.linalg", "scipy.optimize", "distributed.http.routing"):
    importlib.import_module(name)

SETTINGS = {
    "sandwich.task-cells": 1,
    "sandwich.worker-wait": "3s",
    "distributed.comm.timeouts.connect": "10s",
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.allowed-failures": 20,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def _move_in(namespace, home, environment):
    if namespace:
        network.enter(namespace)
        network.own_disk(home)
    for name in [name for name in os.environ if name.startswith(("AWS_", "DASK_"))]:
        del os.environ[name]
    os.environ.update(environment)
    os.chdir(home)
    tempfile.tempdir = str(home)
    dask.config.set(SETTINGS)


def job(place, arguments, log, steps):
    """Run the command. With ``steps``, it asks leave there before it touches a store's files."""
    for descriptor in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), descriptor)
    faulthandler.enable(2)
    _move_in(*place)
    turn = threading.Lock()

    def on_event(event, details):
        is_step = event in ("open", "os.rename", "os.remove", "os.scandir")
        if is_step and ".zarr" in (path := str(details[0])):
            with turn:
                steps.send(path)
                steps.recv()

    if steps:
        sys.addaudithook(on_event)
    sys.exit(main(arguments))


def _serve(place, make, ready):
    async def serve():
        async with make() as node:
            ready.send(node.address)
            await node.finished()

    _move_in(*place)
    logging.disable(logging.CRITICAL)
    asyncio.run(serve())


def _listening(host):
    return {"host": host, "port": 0, "dashboard": False, "dashboard_address": f"{host}:0"}


def scheduler(place, host, ready):
    _serve(place, lambda: distributed.Scheduler(**_listening(host)), ready)


def worker(place, host, address, ready):
    _serve(place, lambda: distributed.Worker(address, nthreads=1, **_listening(host)), ready)
