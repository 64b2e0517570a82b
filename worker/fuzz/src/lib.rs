//! What the fuzz targets share. docs/security.md says what each of them checks.

pub mod answer;
pub mod coding;
pub mod question;
pub mod site;
pub mod text;

pub use answer::Answer;
pub use question::Question;

/// Names and values, in order.
pub type Fields = Vec<(Vec<u8>, Vec<u8>)>;

/// The first value of `name`, which is in lower case.
pub fn value_of<'a>(fields: &'a Fields, name: &str) -> Option<&'a [u8]> {
    fields.iter().find(|(known, _)| known == name.as_bytes()).map(|(_, value)| &value[..])
}
