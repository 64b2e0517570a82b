//! Parses `_headers`: blocks of a pattern line, then `Name: value` or `! Name` lines.

use shared::cli::Result;
use shared::headers::Edit;
use shared::log::warn;
use shared::pattern::TreeBuilder;

use super::pattern::Pattern;
use super::text::{self, LineErrors, Origin, check_printable};
use crate::sources::walk::Source;

const FRAMING: &str = "it frames the response, which is the server's job";
const COMPUTED: &str = "the server computes it for each response";

/// Headers that a site can neither set nor remove, and why. An `ETag` can be removed.
const REFUSED: [(&str, &str); 14] = [
    ("Connection", FRAMING),
    ("Content-Length", FRAMING),
    ("Keep-Alive", FRAMING),
    ("Proxy-Connection", FRAMING),
    ("TE", FRAMING),
    ("Trailer", FRAMING),
    ("Transfer-Encoding", FRAMING),
    ("Upgrade", FRAMING),
    ("Accept-Ranges", COMPUTED),
    ("Content-Range", COMPUTED),
    ("Date", COMPUTED),
    ("ETag", "the server computes it; pack with --include-etag"),
    ("Location", "write a rule in _redirects"),
    ("Basic-Auth", "there is no password protection, and the passwords would be sent to every visitor"),
];

pub(super) struct Block<'a> {
    origin: Origin<'a>,
    pattern: Pattern,
    /// Names, each with a value to set or with none to remove it.
    edits: Vec<(String, Option<String>)>,
}

pub(super) fn read<'a>(file: Source<'a>, errors: &mut LineErrors) -> Result<Vec<Block<'a>>> {
    let mut blocks: Vec<Block> = Vec::new();
    if file.folder.path != b"/" {
        warn!("{}: has no effect here; move its rules to the top folder", file.location().display());
        return Ok(blocks);
    }
    text::read(file, errors, |line, origin| {
        let line = line.replace('\t', " ");
        if is_pattern(&line) {
            // A wrong pattern starts a block too, so that the headers under it are not blamed.
            let pattern = parse_pattern(&line);
            blocks.push(Block { origin, pattern: pattern.clone().unwrap_or_default(), edits: Vec::new() });
            return pattern.map(drop);
        }
        let edit = parse_edit(&line)?;
        let block = blocks.last_mut().ok_or("a header must follow a pattern, such as /*")?;
        if matches!(edit, Edit::Set(_, value) if block.pattern.is_used_in(value)) {
            return Err("placeholders are not filled in within a header; write a block for each value".into());
        }
        block.push(edit);
        Ok(())
    })?;
    Ok(blocks)
}

/// The tree in which an archive stores the blocks.
pub(super) fn compile(blocks: Vec<Block>) -> Vec<u8> {
    let mut tree = TreeBuilder::default();
    for Block { origin, pattern, edits } in blocks {
        if edits.is_empty() {
            warn!("{origin}: no header follows this pattern; patterns cannot share a block");
        } else {
            let edits = edits.iter().map(|(name, value)| match value {
                Some(value) => Edit::Set(name, value),
                None => Edit::Remove(name),
            });
            tree.add(&pattern.tokens, Edit::encode(edits));
        }
    }
    tree.finish()
}

impl Block<'_> {
    /// A later block's `Cache-Control` replaces an earlier one's, but the lines of one block are one value.
    fn push(&mut self, edit: Edit) {
        let is_policy = |name: &str| name.eq_ignore_ascii_case("Cache-Control");
        let policy = self.edits.iter_mut().rfind(|(name, _)| is_policy(name));
        match (edit, policy) {
            (Edit::Set(name, value), Some((_, Some(earlier)))) if is_policy(name) => {
                earlier.extend([", ", value])
            }
            (Edit::Set(name, value), _) => self.edits.push((name.into(), Some(value.into()))),
            (Edit::Remove(name), _) => self.edits.push((name.into(), None)),
        }
    }
}

fn is_pattern(line: &str) -> bool {
    ["/", "./", "*", "://", "http://", "https://"].iter().any(|start| line.trim_start().starts_with(start))
}

fn parse_pattern(line: &str) -> Result<Pattern, String> {
    let words: Vec<_> = line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
    let [text] = words[..] else {
        return Err("a pattern stands alone on its line; write %20 for a space".into());
    };
    check_printable(text)?;
    match text.strip_prefix('.').unwrap_or(text) {
        path if path.starts_with(['/', '*']) => Pattern::parse(b"/", path),
        _ => Err("headers cannot depend on the host; give each host an archive, with --host-archive".into()),
    }
}

fn parse_edit(line: &str) -> Result<Edit<'_>, String> {
    let text = without_comment(line.trim_start());
    check_printable(text)?;
    let edit = match (text.strip_prefix('!'), text.split_once(':')) {
        (Some(name), _) => Edit::Remove(name.trim()),
        (None, Some((name, value))) => Edit::Set(name.trim(), value.trim()),
        (None, None) => return Err("expected 'Name: value', '! Name' or a pattern that starts with /".into()),
    };
    check_edit(edit).map(|()| edit)
}

/// Refuses a name that is none, and a header that belongs to the server.
pub(crate) fn check_edit(edit: Edit) -> Result<(), String> {
    let (Edit::Set(name, _) | Edit::Remove(name)) = edit;
    // A token, as RFC 9110, section 5.6.2 defines it.
    if name.is_empty()
        || !name.bytes().all(|it| it.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&it))
    {
        return Err(format!("'{name}' is not the name of a header"));
    }
    let is = |other: &str| name.eq_ignore_ascii_case(other);
    let cause = match edit {
        Edit::Remove(_) if is("ETag") => None,
        Edit::Remove(_) if is("Vary") => Some(COMPUTED),
        Edit::Set(_, value) if is("Content-Encoding") && value.eq_ignore_ascii_case("identity") => {
            Some("'identity' is never sent; leave the header out")
        }
        _ => REFUSED.iter().find(|(refused, _)| is(refused)).map(|&(_, cause)| cause),
    };
    cause.map_or(Ok(()), |cause| Err(format!("{name} cannot be changed here: {cause}")))
}

/// Cuts at a `#` after a space. One in quotes, or that starts a value as in `X-Colour: #fff`, is text.
fn without_comment(text: &str) -> &str {
    let mut is_quoted = false;
    for (at, character) in text.char_indices() {
        is_quoted ^= character == '"';
        if character == '#' && !is_quoted && text[..at].ends_with(char::is_whitespace) {
            let before = text[..at].trim_end();
            if before.split_once(':').is_none_or(|(_, value)| !value.is_empty()) {
                return before;
            }
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_a_comment_only_where_it_cannot_be_part_of_the_value() {
        for (line, value) in [
            ("  A: b # why", "b"),
            (" A:b #why", "b"),
            (" A: #fff # white", "#fff"),
            (" A: </b#c>", "</b#c>"),
            (" A: \"b # c\"", "\"b # c\""),
        ] {
            assert_eq!(parse_edit(line), Ok(Edit::Set("A", value)), "{line}");
        }
        assert_eq!(parse_edit("  ! ETag # none"), Ok(Edit::Remove("ETag")));
        assert_eq!(parse_pattern("  /* # all"), Ok(Pattern::below(b"/")));
    }

    #[test]
    fn each_mistake_is_named() {
        for (line, cause) in [
            ("  just words", "expected 'Name: value'"),
            ("  A B: c", "not the name"),
            ("  content-length: 1", "frames the response"),
            ("  ! Date", "computes it"),
            ("  ETag: \"a\"", "--include-etag"),
            ("  Basic-Auth: a:b", "password"),
            ("  Content-Encoding: identity", "never sent"),
            ("  A: b\x0bc", "U+000B"),
        ] {
            let error = parse_edit(line).unwrap_err();
            assert!(error.contains(cause), "{line}: {error}");
        }
        assert!(parse_pattern("/a A: b").unwrap_err().contains("stands alone"));
        assert!(parse_pattern("https://a.test/*").unwrap_err().contains("--host-archive"));
    }

    #[test]
    fn no_accepted_header_can_break_out_of_its_line() {
        let parts =
            ["A", "b", ":", ": ", " ", "!", "#", "\"", "/", "*", "é", "\u{85}", "\0", "\x7f", "\u{a0}"];
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(3), 0);
        for _ in 0..30_000 {
            let text: String = (0..random.usize(..8)).map(|_| parts[random.usize(..parts.len())]).collect();
            if let Ok(Edit::Set(name, value)) = parse_edit(&format!(" {text}")) {
                accepted += 1;
                assert!(
                    !name.is_empty() && name.bytes().all(|it| it.is_ascii_graphic() && it != b':'),
                    "{text}"
                );
                assert!(value == value.trim() && !value.contains(char::is_control), "{text}");
            }
        }
        assert!(accepted > 300, "{accepted}");
    }
}
