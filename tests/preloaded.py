"""Importing this loads the package, its libraries and its kernels, so that the forks of this process need not."""

import gc
import importlib
import pkgutil

import apprise
import uvicorn.protocols.http.h11_impl  # noqa: F401

import netdensest
from netdensest.capture.flows.decoder import warm_up_flows
from netdensest.capture.live.datagram_buffer import warm_up_datagrams
from netdensest.cli.process import tune
from netdensest.warm_up import warm_up

tune()
for module in pkgutil.walk_packages(netdensest.__path__, "netdensest."):
    if not module.name.startswith("netdensest.paper"):
        importlib.import_module(module.name)
apprise.Apprise("json://localhost")  # this imports all its plugins
for watches in (False, True):
    warm_up(watches=watches)
warm_up_flows()
warm_up_datagrams()
gc.freeze()
