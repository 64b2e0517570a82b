"""How each server is started: one worker on one core, at the best settings found for the workload.

Unless a workload is `tuned`, we run with default flags, and nginx with its default frame size.
No peer logs requests or sends an ETag, since we do neither by default.
"""

import getpass
import grp
import json
import os
from pathlib import Path
from typing import Any

from ..harness import conda
from ..harness.server import Certificate, Endpoint, Server, listen_flags, pack
from ..harness.system import LOOPBACK, compiled, descriptor_limit, free_port, programs, run
from .inputs import Site

OURS = "kawipiko"
PEERS = ("nginx", "h2o", "lighttpd")

# Ten thousand, and the sixteenth that nginx keeps free.
CONNECTIONS = 11_000

# Ours, where descriptors are scarce. No peer can be given such a limit.
SCARCE_MIB = 64


class Stage:
    """What the servers of one run share: a scratch folder, a certificate, archives and two cores."""

    def __init__(self, folder, baseline=None):
        self.folder, self.baseline = folder, baseline
        self.certificate = Certificate(folder)
        cores = sorted(os.sched_getaffinity(0))
        self.load_core, self.server_core = cores[0], cores[-1]

    def start(self, name, workload, host=LOOPBACK, wrapper=()):
        """Starts the named server, under `wrapper`. Its `endpoint` speaks the workload's protocol."""
        endpoint = Endpoint(workload.protocol, free_port(), host)
        wrapper = (
            ["prlimit", f"--nofile={workload.descriptors}", *wrapper] if workload.descriptors else wrapper
        )
        command = [*wrapper, *COMMANDS[name](self, workload, endpoint)]
        server = Server(command, self.folder / f"{name}.log", [endpoint], core=self.server_core)
        server.name, server.endpoint = name, endpoint
        return server

    def archive(self, workload):
        site, flags = workload.site(), ["--exclude-cache"] * workload.tuned
        if site.original:
            return self.release(site)
        archive = self.folder / f"{site.folder.name}{'-tuned' * workload.tuned}.cdb"
        flags += ["--compress", "gzip", "--exclude", "*.gz"] * site.compressed
        return archive if archive.exists() else pack(site.folder, archive, *flags)

    def release(self, site: Site, *flags: str) -> Path:
        """What `kawipiko pack` makes of a real site."""
        archive = self.folder / f"{site.original.name}{''.join(flags)}.cdb"
        if not archive.exists():
            run(programs() / "kawipiko", "pack", site.original, archive, *flags)
        return archive

    def write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name


def can_serve(name, workload):
    """lighttpd keeps each file open for a while, and answers with errors once descriptors run out."""
    return name != "lighttpd" or len(workload.site().paths) < descriptor_limit()


def kawipiko(stage, workload, endpoint):
    tuning = ["--index-all", "--archive-preload", "--security-headers-disable"] * workload.tuned
    certificate = [] if endpoint.protocol == "h1" else stage.certificate.flags()
    server = programs() / "kawipiko-server"
    archive = stage.archive(workload)
    archive = workload.mount / archive.name if workload.mount else archive
    tuning += ["--limit-memory", SCARCE_MIB] * bool(workload.descriptors)
    return [server, "--archive", archive, *tuning, *listen_flags(endpoint), *certificate]


def baseline(stage, workload, endpoint):
    return [stage.baseline / "kawipiko-server", *kawipiko(stage, workload, endpoint)[1:]]


def optimized(stage: Stage, workload: Any, endpoint: Endpoint) -> list[object]:
    server, flag, _, *rest = kawipiko(stage, workload, endpoint)
    return [server, flag, stage.release(workload.site(), "--optimize"), *rest]


def portable(stage, workload, endpoint):
    return ["env", "KAWIPIKO_PORTABLE=1", *kawipiko(stage, workload, endpoint)]


def bbr(stage, workload, endpoint):
    return [*kawipiko(stage, workload, endpoint), "--congestion", "bbr"]


def cubic(stage, workload, endpoint):
    return [*kawipiko(stage, workload, endpoint), "--congestion", "cubic"]


def logging(stage, workload, endpoint):
    return [*kawipiko(stage, workload, endpoint), "--access-log", stage.folder / "access.log"]


def dummy(_stage, _workload, endpoint):
    return [programs() / "kawipiko-server", "--dummy", *listen_flags(endpoint)]


def bare(stage, workload, endpoint):
    program = compiled(Path(__file__).with_name("bare.rs"), stage.folder)
    return [program, endpoint.address, "close" if workload.closes else "keep-alive"]


def nginx(stage, workload, endpoint):
    site = workload.site()
    # sendfile pays only for large bodies, and not under TLS, where a larger buffer saves writes.
    large = not site.original and len(site.body(site.paths[0])) > 4096
    sendfile = "on" if large and endpoint.protocol == "h1" else "off"
    # The cache holds descriptors. If the site does not fit, a walk over it would only churn the cache.
    cached_files = 16 if workload.descriptors else descriptor_limit() - CONNECTIONS
    # It reuses idle connections when these run out, but not when descriptors do.
    connections = workload.descriptors - 32 if workload.descriptors else CONNECTIONS
    cache = f"max={cached_files} inactive=1h" if len(site.paths) < cached_files else "off"
    listen = "" if endpoint.protocol == "h1" else "ssl"
    temporaries = ("client_body", "fastcgi", "proxy", "scgi", "uwsgi")
    configuration = f"""
        daemon off;
        user {getpass.getuser()} {grp.getgrgid(os.getgid()).gr_name};
        pid nginx.pid;
        worker_processes 1;
        {"thread_pool default threads=64;" if workload.mount else ""}
        events {{ worker_connections {connections}; multi_accept on; }}
        http {{
            {" ".join(f"{name}_temp_path nginx.tmp;" for name in temporaries)}
            include {conda.install("nginx").with_name("etc")}/nginx/mime.types;
            http2 {"on" if endpoint.protocol == "h2" else "off"};
            access_log off;
            etag off;
            server_tokens off;
            keepalive_requests 1000000000;
            keepalive_timeout 360;
            sendfile {sendfile};
            tcp_nopush on;
            output_buffers 2 128k;
            open_file_cache {cache};
            open_file_cache_valid 1h;
            gzip_static {"on" if site.compressed else "off"};
            gzip_vary on;
            ssl_certificate {stage.certificate.public};
            ssl_certificate_key {stage.certificate.private};
            ssl_buffer_size {"64k" if large else "16k"};
            ssl_protocols TLSv1.3;
            ssl_conf_command NumTickets 1;
            http2_chunk_size {"16k" if workload.tuned else "8k"};
            server {{
                listen {endpoint.address} {listen} deferred backlog=4096;
                root {workload.mount or site.folder};
                aio {"threads" if workload.mount else "off"};
            }}
        }}
    """
    return run_nginx(stage, configuration)


def run_nginx(stage: Stage, configuration: str) -> list[object]:
    program = conda.install("nginx").with_name("sbin") / "nginx"
    configuration = f"error_log stderr; {configuration}"
    return [program, "-e", "stderr", "-p", stage.folder, "-c", stage.write("nginx.conf", configuration)]


def h2o(stage, workload, endpoint):
    site = workload.site()
    listen = {"host": endpoint.host, "port": endpoint.port}
    if endpoint.protocol != "h1":
        listen["ssl"] = {
            "certificate-file": str(stage.certificate.public),
            "key-file": str(stage.certificate.private),
            "neverbleed": "OFF",
            "ocsp-update-interval": 0,
        }
    configuration = {
        "listen": listen,
        "num-threads": 1,
        "max-connections": CONNECTIONS,
        "http1-request-timeout": 360,
        # The default is a Perl process, which would count as h2o's memory.
        "crash-handler": "/bin/true",
        "ssl-session-resumption": {"mode": "ticket"},
        "file.etag": "OFF",
        "file.send-compressed": "ON" if site.compressed else "OFF",
        "hosts": {"default": {"paths": {"/": {"file.dir": str(site.folder)}}}},
    }
    if os.getuid() == 0:
        configuration["user"] = "root"
    return ["h2o", "-c", stage.write("h2o.conf", json.dumps(configuration))]


def lighttpd(stage, workload, endpoint):
    site = workload.site()
    configuration = f"""
        server.bind = "{endpoint.host}"
        server.port = {endpoint.port}
        server.document-root = "{site.folder}"
        server.upload-dirs = ("{stage.folder}")
        server.tag = ""
        server.listen-backlog = 4096
        server.defer-accept = "enable"
        server.max-fds = {descriptor_limit()}
        server.max-connections = {min(CONNECTIONS, descriptor_limit() // 2)}
        server.max-keep-alive-requests = 65535
        server.max-keep-alive-idle = 360
        static-file.etags = "disable"
        mimetype.assign = (".html" => "text/html", ".gz" => "text/html")
        mimetype.assign += (".css" => "text/css", ".txt" => "text/plain")
    """
    # It has no option for precompressed siblings, so they are chosen by a rule.
    if site.compressed:
        configuration += """
            server.modules += ("mod_rewrite", "mod_setenv")
            $REQUEST_HEADER["Accept-Encoding"] =~ "gzip" {
                url.rewrite-once = ("" => "${url.path}.gz")
                setenv.set-response-header = ("Content-Encoding" => "gzip", "Vary" => "Accept-Encoding")
            }
        """
    if endpoint.protocol != "h1":
        configuration += f"""
            server.modules += ("mod_openssl")
            ssl.engine = "enable"
            ssl.pemfile = "{stage.certificate.public}"
            ssl.privkey = "{stage.certificate.private}"
            ssl.read-ahead = "enable"
            ssl.openssl.ssl-conf-cmd = ("MinProtocol" => "TLSv1.3", "NumTickets" => "1")
        """
    return ["lighttpd", "-D", "-f", stage.write("lighttpd.conf", configuration)]


def caddy(stage, workload, endpoint):
    tls = "" if endpoint.protocol == "h1" else f"tls {stage.certificate.public} {stage.certificate.private}"
    configuration = f"""
        {{
            admin off
            auto_https off
            skip_install_trust
            ocsp_stapling off
        }}
        {"https" if tls else "http"}://:{endpoint.port} {{
            bind {endpoint.host}
            {tls}
            root * {workload.site().folder}
            file_server {{
                {"precompressed br gzip" if workload.site().compressed else ""}
            }}
        }}
    """
    homes = [f"{name}={stage.folder}" for name in ("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME")]
    program = conda.install("caddy") / "caddy"
    return ["env", *homes, "GOGC=400", program, "run", "--config", stage.write("Caddyfile", configuration)]


def gtlsserver(stage, workload, endpoint):
    keys = [stage.certificate.private, stage.certificate.public]
    return [
        "gtlsserver",
        "--quiet",
        f"--htdocs={workload.site().folder}",
        endpoint.host,
        endpoint.port,
        *keys,
    ]


COMMANDS = {
    command.__name__: command
    for command in (kawipiko, optimized, baseline, portable, bbr, cubic, dummy, logging, bare)
    + (nginx, h2o, lighttpd, caddy, gtlsserver)
}

# Debian's are years behind.
FROM_CONDA = ("nginx", "caddy")

# The Debian packages of the other peers and of the load generators.
PACKAGES = (
    *("h2o", "lighttpd", "lighttpd-mod-openssl", "ngtcp2-server"),
    *("wrk", "nghttp2-client", "ngtcp2-client", "curl", "openssl"),
)
