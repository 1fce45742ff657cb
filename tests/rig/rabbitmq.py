"""RabbitMQ with its MQTT plugin. It is slow to start, so one node serves many tests, each with a virtual host."""

import json
import os
from dataclasses import dataclass

import psutil

from .process import Rig, free_port, listens, until

LOOPBACK = "{127,0,0,1}"


class RabbitMQ:
    """Anyone may connect without a login, or as `guest` with the password `guest`."""

    def __init__(self, rig: Rig, hosts: int = 32) -> None:
        self.rig, self.folder, self.log = rig, rig.path("rabbitmq"), rig.path("broker.log")
        ports: set[int] = set()
        while len(ports) < hosts + 1:
            ports.add(free_port())
        epmd, *self.unused = ports
        self.folder.mkdir()
        self.configure({str(port): f"host-{port}" for port in self.unused})
        self.env = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.folder),
            "LANG": "C.UTF-8",
            "ERL_EPMD_PORT": str(epmd),
            # These also reach the short-lived nodes that it starts, which would leave an epmd of their own running.
            "ERL_AFLAGS": f"+S 1:1 +SDcpu 1:1 +SDio 2 -start_epmd false -kernel inet_dist_use_interface {LOOPBACK}",
            # With input allowed, the script becomes the server, so the process that we end is the right one.
            "RABBITMQ_ALLOW_INPUT": "1",
            # A node that has no name yet tries its port out first, on every network.
            "RABBITMQ_SERVER_ERL_ARGS": "-sname rabbit@localhost -noinput +sbwt none +sbwtdcpu none +sbwtdio none",
            "RABBITMQ_NODENAME": "rabbit@localhost",
            "RABBITMQ_LOGS": "-",
            "RABBITMQ_CONF_ENV_FILE": str(self.folder / "absent"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(self.folder / "absent.config"),
            "RABBITMQ_CONFIG_FILE": str(self.folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self.folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(self.folder / "data"),
            "RABBITMQ_LOG_BASE": str(self.folder / "log"),
        }
        self.epmd = rig.start(["epmd", "-address", "127.0.0.1", "-port", epmd])
        until(lambda: listens(epmd), "epmd")
        self.start()

    def configure(self, hosts: dict[str, str]) -> None:
        everything = {"user": "guest", "configure": ".*", "write": ".*", "read": ".*"}
        definitions = {
            "users": [{"name": "guest", "password": "guest", "tags": ""}],
            "vhosts": [{"name": host} for host in hosts.values()],
            "permissions": [{"vhost": host, **everything} for host in hosts.values()],
            "global_parameters": [{"name": "mqtt_port_to_vhost_mapping", "value": hosts}],
        }
        (self.folder / "definitions.json").write_text(json.dumps(definitions))
        (self.folder / "plugins").write_text("[rabbitmq_mqtt].\n")
        (self.folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nload_definitions = {self.folder}/definitions.json\n"
            + "".join(f"mqtt.listeners.tcp.{port} = 127.0.0.1:{port}\n" for port in hosts)
        )

    def start(self) -> None:
        def starts() -> int:
            assert self.process.poll() is None, self.log.read_text()[-3000:]
            return self.log.read_text().count("Server startup complete")

        self.log.touch()
        before = self.log.read_text().count("Server startup complete")
        command = ["/usr/lib/rabbitmq/bin/rabbitmq-server"]
        self.process = self.rig.start(command, self.log, env=self.env, cwd=self.folder)
        until(lambda: starts() > before, "RabbitMQ", 180)

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(60)

    def addresses(self) -> set[str]:
        """Those on which it listens, for anything."""
        sockets = (each for one in (self.process, self.epmd) for each in psutil.Process(one.pid).net_connections())
        return {each.laddr.ip for each in sockets if each.laddr and not each.raddr}

    def fresh_host(self) -> "VirtualHost":
        assert self.unused, "every virtual host is used up; give RabbitMQ more `hosts`"
        if self.process.poll() is not None:
            self.start()
        return VirtualHost(self, self.unused.pop())


@dataclass
class VirtualHost:
    """As good as a broker of its own: it has a port, and shares no message with another."""

    node: RabbitMQ
    port: int

    @property
    def url(self) -> str:
        return f"mqtt://127.0.0.1:{self.port}"
