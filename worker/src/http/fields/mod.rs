//! Header fields on the wire: what HPACK and QPACK share, and how a response's fields reach a protocol.

pub(crate) mod encoder;
pub(crate) mod huffman;
pub(crate) mod primitives;
pub(crate) mod section;
