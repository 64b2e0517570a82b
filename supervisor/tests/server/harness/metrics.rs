//! Reads a server's metrics.

use super::{Client, Protocol, Response, Server};

pub const METRICS: [&str; 2] = ["--bind-metrics", "127.0.0.1:0"];

pub fn ask_metrics(server: &Server, target: &str) -> Response {
    Client::new(Protocol::Http1, server.addresses("http", "/metrics")[0]).get(target)
}

#[track_caller]
pub fn metric(server: &Server, name: &str) -> u64 {
    let (page, prefix) = (ask_metrics(server, "/metrics"), format!("kawipiko_{name} "));
    page.text().lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}
