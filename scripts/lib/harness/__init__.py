"""What scripts/bench, scripts/interop and scripts/soak share: processes, servers, clients and sites."""
