//! Reads what is left of a damaged archive, for the next pack. The caller checks each thing that it takes.

use std::fs::File;
use std::path::Path;

use super::index::PathIndex;
use super::mapping::{Image, Residence};
use super::{Archive, Error, cdb, key};

impl Archive {
    /// Internal: opens one of ours without checking the container, and gives every path that can still be found.
    ///
    /// A record is found by walking from the start or through the hash tables, so damage must hit both to hide it.
    #[doc(hidden)]
    pub fn salvage(path: &Path) -> Result<(Self, Vec<Vec<u8>>), Error> {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        let mut archive = Self::native(Image::new(file, length, Residence::Mapped)?, 0..0);
        let bytes = &archive.image.bytes[..];
        let walked = cdb::records(bytes, cdb::HEADER..bytes.len()).map_while(Result::ok);
        let walked = walked.take_while(|record| record.key != key::DIGEST && !record.key.is_empty());
        let mut records: Vec<_> = walked.chain(cdb::indexed(bytes)).collect();
        // No request is longer, but a damaged length can make a key of any size.
        records.retain(|record| key::is_path(record.key) && record.key.len() <= 8 << 10);
        records.sort_by_key(|record| record.offset);
        records.dedup_by_key(|record| record.offset);
        let paths = records.iter().map(|record| record.key.to_vec()).collect();
        let index = PathIndex::build(records.into_iter().map(Ok::<_, Error>))?;
        archive.index = Some(index);
        Ok((archive, paths))
    }
}
