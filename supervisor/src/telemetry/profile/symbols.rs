//! Names the function at an address of this program, so that a profile can be read without the program's file.

use std::fs::File;
use std::ops::Range;

use object::{Object, ObjectKind, ObjectSymbol, ReadCache, SymbolKind};

/// In order of address.
#[derive(Default)]
pub struct Symbols(Vec<(Range<u64>, String)>);

impl Symbols {
    /// Reads the symbol table of a `program` whose first page lies at `start`. A stripped one has none.
    pub fn read(program: &File, start: u64) -> Self {
        let cache = ReadCache::new(program);
        let Ok(program) = object::File::parse(&cache) else { return Self::default() };
        let shift = if program.kind() == ObjectKind::Dynamic { start } else { 0 };
        let functions =
            program.symbols().filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.size() > 0);
        let placed = functions.filter_map(|symbol| {
            let start = shift + symbol.address();
            Some((start..start + symbol.size(), symbol.name().ok()?.to_owned()))
        });
        let mut symbols: Vec<_> = placed.collect();
        symbols.sort_unstable_by_key(|(addresses, _)| addresses.start);
        Self(symbols)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn name(&self, address: u64) -> Option<String> {
        let (addresses, name) = self.0[..self.0.partition_point(|(it, _)| it.start <= address)].last()?;
        addresses.contains(&address).then(|| format!("{:#}", rustc_demangle::demangle(name)))
    }
}
