//! Parses one line of `_redirects`: `SOURCE TARGET [STATUS[!]]`.

use shared::pattern::Piece;
use shared::url;

use crate::rules::pattern::{Pattern, SPLAT, decode, parse_host, placeholder};
use crate::rules::reader::Line;
use crate::rules::rule::Rule;
use crate::rules::target::{self, Target, encode, split_authority, without_query};
use crate::rules::text::{self, check_printable};
use crate::site::toggle_slash;

/// Parses a line of the file in the folder whose decoded path is `folder`.
pub(super) fn parse(line: &Line, folder: &[u8]) -> Result<Rule, String> {
    let words = text::words(line.text);
    words.iter().try_for_each(|word| check_printable(word))?;
    let [source, target, rest @ ..] = &words[..] else {
        return Err("expected SOURCE TARGET [STATUS], with spaces between".into());
    };
    if let Some(condition) = words[1..].iter().find(|word| is_condition(word)) {
        return Err(format!(
            "the condition {condition} is not supported: a rule sees only the host and the path"
        ));
    }
    let (status, is_forced) = match rest {
        [] => (301, false),
        [status] => parse_status(status)?,
        [_, extra, ..] => {
            return Err(format!("unexpected '{extra}'; write %20 for a space, and # before a comment"));
        }
    };
    let pattern = parse_source(source, folder)?;
    let changes_scheme = source.starts_with("http://") && target.starts_with("https://");
    let target = parse_target(target, folder, &pattern, status)?;
    let (location, patterns) = (line.location.clone(), vec![pattern]);
    let rule = Rule { location, patterns, exception: None, is_forced, status, target };
    if changes_scheme && leads_to_itself(&rule) {
        return Err("the scheme of a source is ignored, so this would redirect for ever; \
                    remove it and give the server --redirect-https"
            .into());
    }
    Ok(rule)
}

pub(super) fn leads_to_itself(rule: &Rule) -> bool {
    destination(rule) == Some(rule.patterns[0].as_target())
}

/// Whether `rule` redirects one path to the same with, or without, a final slash.
pub(super) fn toggles_slash(rule: &Rule) -> bool {
    let source = &rule.patterns[0];
    source.exact().is_some() && destination(rule) == Some(toggle_slash(&source.as_target()))
}

/// Where a redirect leads, in the form of [`Pattern::as_target`].
fn destination(rule: &Rule) -> Option<Vec<u8>> {
    let Target::Redirect(target) = &rule.target else { return None };
    let url = without_query(str::from_utf8(target).ok()?);
    let (mut subject, path): (Vec<u8>, _) = match split_authority(url) {
        Some((authority, path)) => (authority.to_ascii_lowercase().into(), path),
        None => (rule.patterns[0].as_target().into_iter().take_while(|&byte| byte != b'/').collect(), url),
    };
    for piece in Piece::decode(if path.is_empty() { b"/" } else { path.as_bytes() }) {
        subject.extend(match piece {
            Piece::Literal(text) => {
                Piece::encode([Piece::Literal(&decode(str::from_utf8(text).ok()?).ok()?)])
            }
            capture => Piece::encode([capture]),
        });
    }
    Some(subject)
}

/// `Country=nz`, `Role=admin`, `id=:id` and the like.
fn is_condition(word: &str) -> bool {
    word.split_once('=').is_some_and(|(name, _)| !name.contains(['/', ':', '?']))
}

fn parse_status(word: &str) -> Result<(u16, bool), String> {
    let number = word.strip_suffix('!').unwrap_or(word);
    match number.parse() {
        Ok(status @ (200 | 301..=303 | 307 | 308 | 404 | 410)) => Ok((status, number != word)),
        _ => Err(format!("'{word}' is not a status of a rule; use 301, 302, 303, 307, 308, 200, 404 or 410")),
    }
}

fn parse_source(text: &str, folder: &[u8]) -> Result<Pattern, String> {
    let (base, rest) = if let Some(rest) = text.strip_prefix("./") {
        (folder.to_vec(), rest)
    } else if folder != b"/" {
        return Err(format!("below the top folder a source starts with ./, unlike '{text}'"));
    } else if let Some(rest) = text.strip_prefix('/') {
        (folder.to_vec(), rest)
    } else if let Some(url) = ["://", "http://", "https://"].iter().find_map(|it| text.strip_prefix(it)) {
        let (authority, rest) = url.split_once('/').unwrap_or((url, ""));
        if authority == "*" { (folder.to_vec(), rest) } else { (parse_host(authority)?, rest) }
    } else {
        return Err(format!("a source starts with /, ./ or ://, unlike '{text}'"));
    };
    let pattern = Pattern::parse(&base, rest)?;
    if pattern.names.iter().filter(|&name| name == SPLAT).count() > 1 {
        return Err("a source may have one * at most; :name matches a single segment".into());
    }
    Ok(pattern)
}

fn parse_target(text: &str, folder: &[u8], source: &Pattern, status: u16) -> Result<Target, String> {
    if (300..400).contains(&status) {
        let (start, rest) = redirect_start(text, folder, source)?;
        return template(&start, rest, source, encode).map(Target::Redirect);
    }
    if split_authority(text).is_some() {
        return Err(format!("status {status} cannot point to another site; use 302 to redirect there"));
    }
    // A query means nothing to a stored file.
    let (start, rest) = local_start(without_query(text), folder)?;
    let target = template(start, rest, source, decode)?;
    Ok(if source.is_used_in(rest) {
        Target::Rewrite(target)
    } else {
        Target::File([start, &decode(rest)?].concat())
    })
}

/// Parts the target of a redirect into an encoded start and the rest, which alone may hold placeholders.
fn redirect_start<'a>(
    text: &'a str,
    folder: &'a [u8],
    source: &Pattern,
) -> Result<(Vec<u8>, &'a str), String> {
    let mut start = Vec::new();
    if let Some((authority, rest)) = split_authority(text) {
        // A request that could add to the host could send its visitor anywhere.
        if authority.is_empty() || source.is_used_in(authority) {
            return Err("the host of a target must be written out, without placeholders".into());
        }
        url::encode_url(&text.as_bytes()[..text.len() - rest.len()], &mut start);
        return Ok((start, rest));
    }
    if text.starts_with("mailto:") || text.starts_with("tel:") {
        url::encode_url(text.as_bytes(), &mut start);
        return Ok((start, ""));
    }
    let (base, rest) = local_start(text, folder)?;
    url::encode_path(base, &mut start);
    Ok((start, rest))
}

/// Takes the leading `./` and `../` off a path, and gives the folder that they lead to.
fn local_start<'a>(text: &'a str, mut folder: &'a [u8]) -> Result<(&'a [u8], &'a str), String> {
    if text.starts_with('/') {
        return Ok((b"", text));
    }
    let mut rest = text;
    while let (dots @ ("." | ".."), after) = rest.split_once('/').unwrap_or((rest, "")) {
        if dots == ".." {
            let parent = folder[..folder.len() - 1].iter().rposition(|&byte| byte == b'/');
            folder = &folder[..=parent.unwrap_or(0)];
        }
        rest = after.trim_start_matches('/');
    }
    if rest == text {
        Err(format!("a target starts with /, ./ or https://, unlike '{text}'"))
    } else {
        Ok((folder, rest))
    }
}

/// Encodes `start`, then `text`, in which a placeholder is a whole word.
fn template(
    start: &[u8],
    text: &str,
    source: &Pattern,
    convert: fn(&str) -> Result<Vec<u8>, String>,
) -> Result<Vec<u8>, String> {
    let capture = |at: usize| {
        let Some(name) = placeholder(&text[at..]) else { return Ok(None) };
        // Real URLs hold colons too, so an unknown name is a mistake only where a placeholder is likely.
        let is_likely = !source.names.is_empty() && (at == 0 || text[..at].ends_with(['/', '=']));
        match source.names.iter().position(|known| known == name) {
            None if name == SPLAT || is_likely => {
                Err(format!("the source has nothing for :{name} to stand for; write %3A for a plain colon"))
            }
            capture => Ok(capture.map(|capture| (capture, name))),
        }
    };
    Ok([Piece::encode([Piece::Literal(start)]), target::template(text, capture, convert)?].concat())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::rule::Location;

    fn parse(text: &str, folder: &[u8]) -> Result<Rule, String> {
        let location = Location { file: std::path::Path::new("_redirects").into(), line: 1 };
        super::parse(&Line { location, text }, folder)
    }

    fn redirect(line: &str, folder: &str) -> String {
        match parse(line, folder.as_bytes()).unwrap().target {
            Target::Redirect(target) => target.escape_ascii().to_string(),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn targets_are_resolved_and_encoded() {
        assert_eq!(redirect("/a /café#top # why", "/"), "/caf%C3%A9#top");
        assert_eq!(redirect("./a ./b", "/my blog/"), "/my%20blog/b");
        assert_eq!(redirect("./a ../../../b", "/x/y/"), "/b");
        assert_eq!(
            redirect("/:y/* https://b.test:81/:splat?y=:y", "/"),
            r"https://b.test:81/\x00\x02?y=\x00\x01"
        );
        assert_eq!(redirect("/a https://b.test/:f:/File:c", "/"), "https://b.test/:f:/File:c");
    }

    #[test]
    fn a_redirect_to_its_own_source_is_recognised() {
        let loops = |line: &&str| leads_to_itself(&parse(line, b"/").unwrap());
        assert!(
            ["/a /a?b", "/é/* /%C3%A9/:splat", "://a.test/ https://A.test", "://a.test/b /b"]
                .iter()
                .all(loops)
        );
        assert!(!["/a /a/", "/a https://a.test/a", "/* /:splat 200", "/:a/:b /:b/:a"].iter().any(loops));
    }

    #[test]
    fn each_mistake_is_named() {
        for (line, cause) in [
            ("/a", "expected SOURCE TARGET"),
            ("a /b", "a source starts with"),
            ("/a b.test/c", "a target starts with"),
            ("/a /b 304", "not a status"),
            ("/a /b 301 moved", "unexpected 'moved'"),
            ("/a /b 302 Country=nz", "the condition Country=nz"),
            ("/a id=:id /b/:id", "the condition id=:id"),
            ("/a https://b.test 200", "another site"),
            ("/a //b.test 404", "another site"),
            ("/a /:splat", "nothing for :splat"),
            ("/:id /b/:idd", "nothing for :idd"),
            ("/*/* /b", "one * at most"),
            ("/* https://b.test:splat", "without placeholders"),
            ("://*.a.test/ /b", "not one host"),
            ("http://a.test/* https://a.test/:splat 301!", "--redirect-https"),
        ] {
            let error = parse(line, b"/").unwrap_err();
            assert!(error.contains(cause), "{line}: {error}");
        }
        assert!(parse("/a /b", b"/blog/").unwrap_err().contains("below the top folder"));
    }

    #[test]
    fn any_accepted_line_has_a_sound_target() {
        let parts: Vec<_> =
            "/,/,./,../, /, ./, ,a,é,*,:a,:splat,%,%2F,%0a,?,#,\\,://,https://, 200, 302!,=,\0"
                .split(',')
                .collect();
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(7), 0);
        for _ in 0..30_000 {
            let text: String = (0..random.usize(1..9)).map(|_| parts[random.usize(..parts.len())]).collect();
            let Ok(line) = parse(&format!("/{text}"), b"/") else { continue };
            accepted += usize::from(!leads_to_itself(&line));
            let (Target::Redirect(target) | Target::Rewrite(target)) = &line.target else { continue };
            for piece in Piece::decode(target) {
                match (piece, &line.target) {
                    (Piece::Capture(number), _) => {
                        assert!(usize::from(number) < line.patterns[0].names.len())
                    }
                    (Piece::Literal(bytes), Target::Redirect(_)) => {
                        assert!(bytes.iter().all(|it| it.is_ascii_graphic() && *it != b'\\'), "{text}");
                    }
                    _ => {}
                }
            }
        }
        assert!(accepted > 1000, "{accepted}");
    }
}
