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
        let mut found: Vec<_> = walked.map(|record| (record, true)).chain(cdb::indexed(bytes)).collect();
        // A key that is in doubt might publish a file under another name.
        found.sort_by_key(|&(record, is_right)| (record.offset, is_right));
        found.dedup_by_key(|(record, _)| record.offset);
        let is_path = |&(record, is_right): &(cdb::Record, bool)| is_right && key::is_path(record.key);
        let records: Vec<_> = found.into_iter().filter(is_path).map(|(record, _)| record).collect();
        let paths = records.iter().map(|record| record.key.to_vec()).collect();
        let index = PathIndex::build(records.into_iter().map(Ok::<_, Error>))?;
        archive.index = Some(index);
        Ok((archive, paths))
    }
}
