"""The parts of scripts/interop. Each check takes the shared `Docs` and a scratch folder of its own."""
