//! One process that serves an archive.
