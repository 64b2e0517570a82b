//! One process that serves an archive.

mod huffman;
mod mapping;
pub mod tls;
