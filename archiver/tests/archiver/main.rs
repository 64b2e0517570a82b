//! Runs `kawipiko-archiver` on real folders, and reads what it wrote.

mod caches;
mod compression;
mod conventions;
mod failures;
mod harness;
mod platforms;
mod precompressed;
mod rules;
mod watch;
