//! The static and dynamic tables of HPACK (RFC 7541, sections 2.3 and 4).

use std::collections::VecDeque;
use std::sync::LazyLock;

use crate::http::fields::section::{FIELD_OVERHEAD, Name};
use crate::http::h2::frame::Code;

/// The default of `SETTINGS_HEADER_TABLE_SIZE`, which we leave as it is.
pub const MAX_TABLE_SIZE: usize = 4096;

/// An examined field, and the place of its value.
#[derive(Clone, Copy)]
pub struct Entry {
    pub name: Name,
    pub valid: bool,
    store: Store,
    pub size: u32,
    start: u32,
    value_length: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Static,
    Dynamic,
    Block,
    Scratch,
    /// The value does not matter.
    Nowhere,
}

/// Indexed by [`Store`].
pub type Stores<'a> = [&'a [u8]; 5];

impl Entry {
    #[inline]
    pub fn new(name: Name, name_length: usize, value: &[u8], store: Store, start: usize) -> Self {
        Self {
            name,
            valid: name.allows(value),
            store: if name.value_matters() { store } else { Store::Nowhere },
            size: (name_length + value.len() + FIELD_OVERHEAD) as u32,
            start: start as u32,
            value_length: value.len() as u32,
        }
    }

    #[inline]
    pub fn name_length(&self) -> usize {
        (self.size - self.value_length) as usize - FIELD_OVERHEAD
    }

    #[inline]
    pub fn value<'a>(&self, stores: &Stores<'a>) -> &'a [u8] {
        let start = self.start as usize;
        stores[self.store as usize].get(start..start + self.value_length as usize).unwrap_or_default()
    }
}

/// The dynamic table.
pub struct Table {
    /// Newest first.
    entries: VecDeque<Entry>,
    /// Oldest first, starting with those of evicted entries.
    values: Vec<u8>,
    size: usize,
    max_size: usize,
}

impl Default for Table {
    fn default() -> Self {
        Self { entries: VecDeque::new(), values: Vec::new(), size: 0, max_size: MAX_TABLE_SIZE }
    }
}

impl Table {
    #[inline]
    pub fn get<'a>(&'a self, fixed: &'a StaticTable, index: usize) -> Result<&'a Entry, Code> {
        let entry = match index.checked_sub(STATIC_FIELDS.len() + 1) {
            Some(index) => self.entries.get(index),
            None => index.checked_sub(1).and_then(|index| fixed.entries.get(index)),
        };
        entry.ok_or(Code::Compression)
    }

    pub fn values(&self) -> &[u8] {
        &self.values
    }

    /// An entry that is larger than the table empties it. That is no error (section 4.4).
    pub fn insert(&mut self, entry: Entry, value: &[u8]) -> Entry {
        let start = self.values.len() as u32;
        self.values.extend_from_slice(value);
        let store = if entry.store == Store::Nowhere { Store::Nowhere } else { Store::Dynamic };
        let entry = Entry { store, start, ..entry };
        self.entries.push_front(entry);
        self.size += entry.size as usize;
        self.evict();
        entry
    }

    pub fn resize(&mut self, max_size: usize) -> Result<(), Code> {
        if max_size > MAX_TABLE_SIZE {
            return Err(Code::Compression);
        }
        self.max_size = max_size;
        self.evict();
        Ok(())
    }

    /// Drops the values of evicted entries, once there are enough of them to be worth moving the rest.
    #[inline]
    pub fn compact(&mut self) {
        if self.values.len() <= 2 * MAX_TABLE_SIZE {
            return;
        }
        let evicted = self.entries.back().map_or(self.values.len() as u32, |oldest| oldest.start);
        self.values.drain(..evicted as usize);
        self.values.shrink_to(4 * MAX_TABLE_SIZE);
        self.entries.iter_mut().for_each(|entry| entry.start -= evicted);
    }

    fn evict(&mut self) {
        while self.size > self.max_size
            && let Some(oldest) = self.entries.pop_back()
        {
            self.size -= oldest.size as usize;
        }
    }
}

pub struct StaticTable {
    entries: [Entry; STATIC_FIELDS.len()],
    pub values: Vec<u8>,
}

pub static STATIC: LazyLock<StaticTable> = LazyLock::new(|| {
    let mut values = Vec::new();
    let entries = STATIC_FIELDS.map(|(name, value)| {
        let start = values.len();
        values.extend_from_slice(value.as_bytes());
        Entry::new(Name::of(name.as_bytes()), name.len(), value.as_bytes(), Store::Static, start)
    });
    StaticTable { entries, values }
});

/// Appendix A.
#[rustfmt::skip]
pub const STATIC_FIELDS: [(&str, &str); 61] = [
    (":authority", ""), (":method", "GET"), (":method", "POST"), (":path", "/"), (":path", "/index.html"),
    (":scheme", "http"), (":scheme", "https"), (":status", "200"), (":status", "204"), (":status", "206"),
    (":status", "304"), (":status", "400"), (":status", "404"), (":status", "500"), ("accept-charset", ""),
    ("accept-encoding", "gzip, deflate"), ("accept-language", ""), ("accept-ranges", ""), ("accept", ""),
    ("access-control-allow-origin", ""), ("age", ""), ("allow", ""), ("authorization", ""),
    ("cache-control", ""), ("content-disposition", ""), ("content-encoding", ""), ("content-language", ""),
    ("content-length", ""), ("content-location", ""), ("content-range", ""), ("content-type", ""),
    ("cookie", ""), ("date", ""), ("etag", ""), ("expect", ""), ("expires", ""), ("from", ""), ("host", ""),
    ("if-match", ""), ("if-modified-since", ""), ("if-none-match", ""), ("if-range", ""),
    ("if-unmodified-since", ""), ("last-modified", ""), ("link", ""), ("location", ""), ("max-forwards", ""),
    ("proxy-authenticate", ""), ("proxy-authorization", ""), ("range", ""), ("referer", ""), ("refresh", ""),
    ("retry-after", ""), ("server", ""), ("set-cookie", ""), ("strict-transport-security", ""),
    ("transfer-encoding", ""), ("user-agent", ""), ("vary", ""), ("via", ""), ("www-authenticate", ""),
];
