//! Tells from a path whether a build tool put a hash of the file's content in it.
//!
//! Such a file is cached for a year, so a wrong yes costs far more than a wrong no. Dates, versions, identifiers and
//! words must not pass, and neither must a folder of hex digits, which Sphinx for one makes from a file's *name*.

mod random;

use std::ops::Range;

use self::random::Odds;

/// A path, with the hash taken out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Family<'a> {
    pub before: &'a [u8],
    pub after: &'a [u8],
}

/// Astro, SvelteKit, Next and rustdoc put nothing but fingerprinted files below these.
const TOOL_FOLDERS: [&str; 7] = [
    "/_astro/",
    "/_app/immutable/",
    "/_next/static/chunks/",
    "/_next/static/css/",
    "/_next/static/media/",
    "/static.files/",
    "/search.index/",
];

/// Bundlers write to these, and so do people.
const ASSET_FOLDERS: [&str; 2] = ["/assets/", "/static/"];

const CODE: [&str; 6] = ["js", "mjs", "cjs", "css", "map", "wasm"];

const MEDIA: [&str; 17] = [
    "avif", "gif", "ico", "jpeg", "jpg", "png", "svg", "webp", "eot", "otf", "ttf", "woff", "woff2", "mp3",
    "mp4", "ogg", "webm",
];

/// People link to pages, so their names outlive their content.
const PAGES: [&str; 4] = ["html", "htm", "xhtml", "xht"];

/// The length of the hashes of Rollup and esbuild, and the least of those in hex.
const SHORT_HASH: usize = 8;

/// The length of the names that webpack gives to images and fonts.
const WEBPACK_HASH: usize = 20;

/// The family of `path`, which its other releases share, if it is fingerprinted.
pub(crate) fn family(path: &[u8]) -> Option<Family<'_>> {
    let (folder, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/')? + 1);
    let hash = Name::new(str::from_utf8(folder).ok()?, str::from_utf8(name).ok()?)?.hash()?;
    Some(Family { before: &path[..folder.len() + hash.start], after: &name[hash.end..] })
}

struct Name<'a> {
    folder: &'a str,
    /// Without the last extension.
    stem: &'a str,
    extension: &'a str,
}

impl<'a> Name<'a> {
    fn new(folder: &'a str, name: &'a str) -> Option<Self> {
        let (stem, extension) = name.rsplit_once('.')?;
        let name = Self { folder, stem, extension };
        (stem.len() >= SHORT_HASH && !name.is(&PAGES)).then_some(name)
    }

    fn hash(&self) -> Option<Range<usize>> {
        if self.is_below(&TOOL_FOLDERS) || self.folder.ends_with("/_nuxt/") {
            return self.vouched_hash();
        }
        self.parts()
            .find_map(|part| self.hex_hash(&part).or_else(|| self.short_hash(&part)))
            .or_else(|| self.hugo_hash())
    }

    /// Where the folder vouches for the name, anything of the right shape is a hash.
    fn vouched_hash(&self) -> Option<Range<usize>> {
        let shaped = |part: Range<usize>| self.hex_ending(&part).or_else(|| self.short_ending(&part));
        // Next's own hashes have changed their shape, but are not to be taken for rustdoc's `root1.95.0.js`.
        let unknown_shape = || {
            self.parts().any(|part| part.len() >= SHORT_HASH)
                && self.stem.contains(|it: char| it.is_ascii_digit() || it.is_ascii_uppercase())
        };
        // A plain name can have eight letters too, so the first part is tried last.
        let later = self.parts().skip(1).collect::<Vec<_>>().into_iter().rev();
        later
            .chain(self.parts().take(1))
            .find_map(shaped)
            .or_else(|| unknown_shape().then_some(0..self.stem.len()))
    }

    /// As in `main.3f9a8b7c.js`, `main-3f9a8b7c.css` and Hugo's `main.min.<SHA-256>.css`.
    fn hex_hash(&self, part: &Range<usize>) -> Option<Range<usize>> {
        let hash = self.hex_ending(part)?;
        let is_placed_well = match self.stem[..hash.start].strip_suffix('-') {
            _ if hash.start == 0 => hash.len() == WEBPACK_HASH && (self.is(&CODE) || self.is(&MEDIA)),
            None => true,
            Some(_) if self.is(&CODE) => true,
            // Several groups of digits are a UUID, or a photo's number.
            Some(before) => {
                let ends_in_digits = before.rsplit('-').next().is_some_and(|it| it.len() >= 4 && is_hex(it));
                !ends_in_digits && (self.is(&MEDIA) || self.is_below(&ASSET_FOLDERS))
            }
        };
        (is_placed_well && random::is_random_hex(&self.stem[hash.clone()])).then_some(hash)
    }

    /// As in Vite's `index-BxK3j_9a.js` and esbuild's `chunk-5INURTSO.js`.
    fn short_hash(&self, part: &Range<usize>) -> Option<Range<usize>> {
        let hash = self.short_ending(part).filter(|hash| hash.start > 0)?;
        let follows_dot = self.stem[..hash.start].ends_with('.');
        // That is where and how Vite writes, and people seldom name code so.
        let is_like_vite = self.folder.ends_with("/assets/") && !follows_dot;
        let odds = match (is_like_vite, self.is(&CODE)) {
            (true, true) => Odds::High,
            (true, false) => Odds::Even,
            (false, true) => Odds::Low,
            (false, false) if follows_dot && self.is_below(&ASSET_FOLDERS) => Odds::Low,
            // Photo and video services give out identifiers that look just like hashes.
            (false, false) => return None,
        };
        random::is_random_base64(&self.stem[hash.clone()], odds).then_some(hash)
    }

    /// An image that Hugo has processed, as in `photo_hu_3f9a8b7c1d2e4f50.webp`.
    fn hugo_hash(&self) -> Option<Range<usize>> {
        let start = self.stem.rfind("_hu").filter(|_| self.is(&MEDIA))? + "_hu".len();
        let digits = self.stem[start..].trim_start_matches('_').split('_').next()?;
        (digits.len() >= 14 && is_hex(digits)).then_some(start..self.stem.len())
    }

    /// The hex digits that are all of `part`, or follow its last dash.
    fn hex_ending(&self, part: &Range<usize>) -> Option<Range<usize>> {
        let digits = self.stem[part.clone()].rsplit('-').next()?;
        (digits.len() >= SHORT_HASH && is_hex(digits)).then_some(part.end - digits.len()..part.end)
    }

    /// The eight digits of base64url that are all of `part`, or follow a dash at its end.
    fn short_ending(&self, part: &Range<usize>) -> Option<Range<usize>> {
        let (before, digits) =
            self.stem[part.clone()].split_at_checked(part.len().checked_sub(SHORT_HASH)?)?;
        let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        let is_shaped = (before.is_empty() || before.ends_with('-')) && digits.bytes().all(is_digit);
        is_shaped.then_some(part.end - SHORT_HASH..part.end)
    }

    /// What lies between the dots of the stem.
    fn parts(&self) -> impl Iterator<Item = Range<usize>> {
        self.stem.split('.').scan(0, |next, part| {
            let start = std::mem::replace(next, *next + part.len() + 1);
            Some(start..start + part.len())
        })
    }

    fn is(&self, extensions: &[&str]) -> bool {
        extensions.iter().any(|known| known.eq_ignore_ascii_case(self.extension))
    }

    fn is_below(&self, folders: &[&str]) -> bool {
        folders.iter().any(|folder| self.folder.contains(folder))
    }
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hash is between braces.
    const FINGERPRINTED: &str = "
        /assets/index-{BxK3j_9a}.js /assets/index-{D-q3xZ-f}.css /assets/my-page-{CwHqzTbn}.js.map
        /assets/logo-{DLk9sQ0w}.svg /assets/guide.md.{Cq8ZtR2m}.lean.js /assets/inter.{Bq7xW2Lp}.woff2
        /chunk-{5JNWRTZO}.js /assets/index-{4e8a91bc}.js /static/js/main.{3f9a8b7c}.chunk.js
        /{3f9a8b7c1d2e4f506172}.png /img/logo.{3f9a8b7c}.png /assets/javascripts/bundle.{f1b6f286}.min.js
        /css/main.min.{5d41402abc4b2a76b9719d911017c5925d41402abc4b2a76b9719d911017c592}.css
        /post/photo_hu{_3f9a8b7c1d2e4f50}.webp /post/photo_hu{1234567890123456789}.png
        /_astro/Carousel.{abcdefgh}.js /_astro/{photo.BxK3j_9a_Z1fQk2}.webp /_app/immutable/nodes/0.{Bsettled}.js
        /_app/immutable/chunks/{BxK3j_9a}.js /_nuxt/{BxK3j_9a}.js /docs/_next/static/css/{0123456789012345}.css
        /_next/static/chunks/app/(shop)/page-{3f9a8b7c1d2e4f50}.js /static.files/main-{50139612}.js
        /_next/static/chunks/{0cz1d0mv5g_q7}.js";

    const PLAIN: &str = "
        / /index.html /app.js /posts/3f9a8b7c.html /post-3f9a8b7c.html /a.3f9a8b7c /report-20240115.pdf
        /app.20240115.js /app-202401151230.js /app-20240115a.js /app-15feb2024.js /app.12345678.js
        /assets/IMG_20240115.jpg /assets/trip-DSC01234.jpg /assets/trip-IMG_1234.jpg /assets/trip-P1010001.JPG
        /assets/icon-1024x768.png /assets/Inter-SemiBold.woff2 /assets/Lato-Bold700i.ttf /assets/logo-DarkMode.svg
        /js/jquery.scrollTo.js /js/jquery-ui-zh-CN.js /js/app-v2beta10.js /js/three.OBJModel.js /js/app-SETTINGS.js
        /js/jquery-3.7.1.min.js /css/font-awesome.css /js/app.polyfill.js /trait.impl/trait.OsStrExt.js /assets/app-settings.js /assets/app-DarkMode.css
        /assets/jquery-ui-zh-CN.js /assets/app-v2beta10.js /assets/app-20240115.js /assets/app-polyfill.js
        /img/bg-ff0000ff.png /img/a-deadbeef.png
        /img/house-facade01.jpg /img/video-dQw4w9Wg.jpg /img/photo-1506744038136-46273834b3fb.jpg
        /img/a-550e8400-e29b-41d4-a716-44665544f00d.png /avatars/5d41402abc4b2a76b9719d911017c592.png
        /_downloads/6dc1f3f4f0e6ca13cb42ddf4d6cbc8af/tzinfo_examples.py /dir_68267d1309a1af8e8297ef4c3efbcdba.js
        /downloads/tool-3f9a8b7c.tar.gz /users/ann-3f9a8b7c.json /_next/static/BxK3j_9aQ1/_buildManifest.js
        /_next/static/chunks/polyfills.js /_nuxt/builds/latest.json /search.index/root1.95.0.js /é-ééééé.js";

    #[test]
    fn the_hashes_of_build_tools_are_found() {
        for marked in FINGERPRINTED.split_whitespace() {
            let [before, _, after] = marked.split(['{', '}']).map(str::as_bytes).collect::<Vec<_>>()[..]
            else {
                panic!("{marked}")
            };
            let path = marked.replace(['{', '}'], "");
            assert_eq!(family(path.as_bytes()), Some(Family { before, after }), "{marked}");
        }
    }

    #[test]
    fn dates_versions_words_and_identifiers_are_no_hashes() {
        let passed: Vec<_> =
            PLAIN.split_whitespace().filter(|path| family(path.as_bytes()).is_some()).collect();
        assert_eq!(passed, [""; 0]);
    }

    #[test]
    fn nearly_every_random_hash_is_found() {
        let mut random = fastrand::Rng::with_seed(13);
        let base64 = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        for (digits, length) in [(base64, 8), ("0123456789abcdef", 8), ("0123456789abcdef", 16)] {
            let mut hash = || {
                (0..length).filter_map(|_| random.choice(digits.bytes()).map(char::from)).collect::<String>()
            };
            let paths = (0..5_000).map(|_| format!("/assets/index-{}.js", hash()));
            let found = paths.filter(|path| family(path.as_bytes()).is_some()).count();
            assert!(found >= 4_825, "{found} of 5,000 from {digits}");
        }
    }

    #[test]
    fn a_family_is_the_two_ends_of_any_path() {
        let mut random = fastrand::Rng::with_seed(14);
        let pieces =
            ["/", "/_astro/", "/assets/", ".", "-", "_hu", "é", "3f9a8b7c", "BxK3j_9a", ".js", ".png"];
        for _ in 0..20_000 {
            let path: String = (0..random.usize(..8)).filter_map(|_| random.choice(pieces)).collect();
            if let Some(Family { before, after }) = family(path.as_bytes()) {
                let hash = path.as_bytes().strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
                assert!(hash.is_some_and(|hash| hash.len() >= SHORT_HASH && !hash.contains(&b'/')), "{path}");
            }
        }
    }
}
