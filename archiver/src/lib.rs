//! Packs a site folder into an archive.
