//! Tells whether text may be labelled `charset=utf-8`. A wrong label overrides what the text says of itself.

use std::borrow::Cow;
use std::io;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use crate::body::content::Content;

/// How far a browser looks for a declaration (WHATWG HTML, "Determining the character encoding").
const DECLARATION_BYTES: usize = 1024;

const STEP: usize = 256 << 10;

/// Other encodings almost never form valid UTF-8, unless they use only the bytes of ASCII, as ISO-2022-JP does.
/// So only then does a declaration count.
pub(super) fn is_utf8(content: &Content) -> io::Result<bool> {
    let declares_another =
        declared(&content.part(0, DECLARATION_BYTES)?).is_some_and(|name| !name.starts_with("utf"));
    let (mut offset, mut is_doubtful) = (0, declares_another);
    while offset < content.length {
        let part = content.part(offset, STEP)?;
        is_doubtful = is_doubtful && part.is_ascii();
        offset += match str::from_utf8(&part) {
            Ok(_) => part.len(),
            // The step has ended inside a character.
            Err(error) if error.error_len().is_none() && error.valid_up_to() > 0 => error.valid_up_to(),
            Err(_) => return Ok(false),
        } as u64;
    }
    Ok(!is_doubtful)
}

/// The text that a browser makes of `bytes`, when they are served with the label that [`is_utf8`] decides.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let label = declared(&bytes[..bytes.len().min(DECLARATION_BYTES)]);
    // Text that can be read as ASCII is not in UTF-16, whatever it says.
    let declared =
        label.and_then(|it| Encoding::for_label_no_replacement(it.as_bytes())).map(|it| match it.name() {
            "UTF-16LE" | "UTF-16BE" => UTF_8,
            _ => it,
        });
    let encoding = match str::from_utf8(bytes) {
        Ok(text) => declared.filter(|_| text.is_ascii()).unwrap_or(UTF_8),
        Err(_) => declared.unwrap_or(WINDOWS_1252),
    };
    // A byte-order mark overrules it.
    encoding.decode(bytes).0
}

/// The name in `<meta charset>` or its `http-equiv` form, in `<?xml encoding?>` or in `@charset`, in lower case.
fn declared(head: &[u8]) -> Option<String> {
    let head = String::from_utf8_lossy(head).to_ascii_lowercase();
    let in_tag = |tag: &str, attribute: &str| {
        let mut tags = head.split(tag).skip(1).filter_map(|rest| rest.split('>').next());
        tags.find_map(|tag| tag.split_once(attribute)?.1.trim_start().strip_prefix('='))
    };
    let markup = || in_tag("<?xml", "encoding").or_else(|| in_tag("<meta", "charset"));
    let value =
        head.strip_prefix("@charset").or_else(|| head.trim_start().starts_with('<').then(markup)?)?;
    let name = value.trim_start_matches([' ', '"', '\'']).split([' ', '"', '\'', ';', '/']).next()?;
    Some(name.to_owned()).filter(|name| !name.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(bytes: impl Into<Vec<u8>>) -> bool {
        is_utf8(&Content::from_bytes(bytes.into(), None)).unwrap()
    }

    #[test]
    fn every_byte_counts_and_a_character_may_straddle_a_step() {
        for padding in STEP - 4..=STEP {
            let text = "a".repeat(padding) + "\u{1f600}";
            assert!(check(&*text));
            assert!(!check(&text.as_bytes()[..text.len() - 1]));
            assert!(!check([text.as_bytes(), b"\x93\xfa\x96\x7b"].concat()));
        }
    }

    #[test]
    fn a_declaration_decides_for_ascii_alone() {
        for text in [
            "<meta charset=ISO-2022-JP>\x1b$BF|K\\\x1b(B",
            "<meta name=a><META http-equiv='Content-Type' content='text/html; charset=koi8-r'>",
            "<?xml version=\"1.0\" encoding = \"Shift_JIS\"?>",
            "@charset \"windows-1252\";",
        ] {
            assert!(!check(text), "{text}");
            assert!(check(format!("{text}é")), "{text}");
        }
        for text in ["", "<meta charset='UTF-8'/>", "<p>charset=koi8-r", "write('<meta charset=' + name)"] {
            assert!(check(text), "{text}");
        }
    }

    #[test]
    fn any_bytes_without_a_declaration_are_judged_as_the_standard_library_does() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..5_000 {
            let bytes: Vec<_> =
                (0..random.usize(..6)).filter_map(|_| random.choice(*b"a<\xc3\xa9\xe2\x82\xff")).collect();
            assert_eq!(check(&*bytes), str::from_utf8(&bytes).is_ok(), "{bytes:?}");
        }
    }
}
