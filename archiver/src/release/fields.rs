//! The header fields that offer dictionaries to a browser (RFC 9842, sections 2.1 and 3).

use shared::headers::Headers;
use shared::url;

use super::fingerprint::Family;

pub(super) const USE_AS_DICTIONARY: &str = "Use-As-Dictionary";

/// Offers a dictionary for every page of the site, and for nothing else.
pub(super) const FOR_PAGES: &str = r#"match="/*", match-dest=("document" "frame" "iframe")"#;

/// Offers a file as the dictionary for the other members of its `family`.
pub(super) fn for_family(family: Family) -> String {
    format!("match=\"{}*{}\"", pattern(family.before), pattern(family.after))
}

/// The value of `Link` that has a browser fetch the dictionary at `path`.
pub(super) fn link(path: &str) -> String {
    format!("<{path}>; rel=\"compression-dictionary\"")
}

/// A browser uses a dictionary only while it is fresh in its cache.
pub(super) fn stays_fresh(headers: &Headers) -> bool {
    let policy = headers.get("Cache-Control").unwrap_or_default().to_ascii_lowercase();
    let directives = || policy.split(',').map(str::trim);
    directives().any(|it| it.strip_prefix("max-age=").is_some_and(|seconds| seconds != "0"))
        && !directives().any(|it| matches!(it, "no-cache" | "no-store"))
}

fn pattern(decoded: &[u8]) -> String {
    let mut encoded = Vec::new();
    url::encode_path(decoded, &mut encoded);
    url::quote_pattern(&encoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_in_a_pattern() {
        let family = Family { before: "/(a)/\"é\\*\n-".as_bytes(), after: b".js" };
        assert_eq!(for_family(family), r#"match="/\\(a\\)/%22%C3%A9%5C\\*%0A-*.js""#);
    }
}
