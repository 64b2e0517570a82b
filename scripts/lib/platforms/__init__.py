"""The parts of scripts/compare-platforms."""
