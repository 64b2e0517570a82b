//! Decides which names in a site folder are left out of the archive.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobMatcher};

/// The built-in ignore rules, adjusted by globs. The last glob that matches a path decides.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    adjustments: Vec<Adjustment>,
    /// Whether `C#.html` and a folder `build.log` are packed. The Go program ignores both.
    is_modern: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Include,
    Exclude,
}

#[derive(Clone, Debug)]
struct Adjustment {
    glob: GlobMatcher,
    folders_only: bool,
    verdict: Verdict,
}

impl Filter {
    /// The rules of `kawipiko pack` and `kawipiko serve`.
    pub fn modern() -> Self {
        Self { is_modern: true, ..Self::default() }
    }

    /// Adds a glob, read as in `.gitignore`: a slash before its end ties it to the top folder,
    /// and a slash at its end limits it to folders.
    pub fn adjust(&mut self, verdict: Verdict, glob: &str) -> Result<(), String> {
        let trimmed = glob.trim_end_matches('/');
        let anchored = match trimmed.strip_prefix("./").or_else(|| trimmed.strip_prefix('/')) {
            Some(rest) => rest.to_owned(),
            None if trimmed.contains('/') => trimmed.to_owned(),
            None => format!("**/{trimmed}"),
        };
        let built = GlobBuilder::new(&anchored).literal_separator(true).build();
        let matcher = built.map_err(|error| error.kind().to_string())?.compile_matcher();
        self.adjustments.push(Adjustment { glob: matcher, folders_only: glob.ends_with('/'), verdict });
        Ok(())
    }

    /// Whether to leave out `name`, found in the folder whose URL path is `folder`.
    pub fn ignores(&self, folder: &[u8], name: &[u8], is_folder: bool) -> bool {
        self.verdict(folder, name, is_folder)
            .map_or_else(|| self.is_junk(name, is_folder), |verdict| verdict == Verdict::Exclude)
    }

    /// Whether it is left out for its leading dot alone, although a page may well need it.
    pub fn hides(&self, folder: &[u8], name: &[u8], is_folder: bool) -> bool {
        // The second and third are how macOS and Emacs name their own copies.
        let is_dotted = matches!(name, [b'.', second, ..] if !b"_#".contains(second));
        self.is_modern && is_dotted && self.verdict(folder, name, is_folder).is_none()
    }

    /// Whether a file at the URL path `path`, or a folder above it, would be left out.
    pub fn ignores_path(&self, path: &[u8]) -> bool {
        self.ignored_parts(path).next().is_some()
    }

    /// The paths of that file and those folders, if they would be.
    pub fn ignored_parts<'p>(&self, path: &'p [u8]) -> impl Iterator<Item = &'p [u8]> {
        let starts = path.iter().enumerate().filter(|&(_, &byte)| byte == b'/').map(|(at, _)| at + 1);
        starts.map(|start| path.split_at(start)).filter_map(|(folder, rest)| {
            let name = rest.split(|&byte| byte == b'/').next().unwrap_or_default();
            self.ignores(folder, name, name.len() < rest.len()).then(|| &path[..folder.len() + name.len()])
        })
    }

    /// That of the last glob that matches.
    fn verdict(&self, folder: &[u8], name: &[u8], is_folder: bool) -> Option<Verdict> {
        self.adjustments.first()?;
        let path = [folder.strip_prefix(b"/").unwrap_or(folder), name].concat();
        let mut candidates = self.adjustments.iter().rev().filter(|it| is_folder || !it.folders_only);
        candidates.find(|it| it.glob.is_match(OsStr::from_bytes(&path))).map(|it| it.verdict)
    }

    /// What editors, version control and file managers leave behind.
    fn is_junk(&self, name: &[u8], is_folder: bool) -> bool {
        const ENDINGS: [&[u8]; 5] = [b"~", b".log", b".tmp", b".temp", b".lock"];
        (name.starts_with(b".") && name != b".well-known")
            || matches!(name, [b'#', .., b'#'])
            || (name.contains(&b'#') && !self.is_modern)
            || (ENDINGS.iter().any(|ending| name.ends_with(ending)) && !(is_folder && self.is_modern))
            || name == b"Thumbs.db"
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Exclude, Include};
    use super::*;

    fn filter(globs: &[(Verdict, &str)]) -> Filter {
        let mut filter = Filter::default();
        globs.iter().for_each(|&(verdict, glob)| filter.adjust(verdict, glob).unwrap());
        filter
    }

    #[test]
    fn junk_is_ignored_and_lookalikes_are_not() {
        for name in [".git", "#a#", "a~", "a.log", "a.tmp", "a.temp", "a.lock", "Thumbs.db"] {
            assert!(filter(&[]).ignores(b"/", name.as_bytes(), false), "{name}");
        }
        for name in [".well-known", "catalog", "a.log.html", "~user", "lock"] {
            assert!(!filter(&[]).ignores(b"/", name.as_bytes(), false), "{name}");
        }
    }

    #[test]
    fn the_last_matching_glob_decides() {
        let filter = filter(&[(Include, ".*"), (Exclude, ".git"), (Exclude, "*.map"), (Include, "keep.map")]);
        assert!(!filter.ignores(b"/a/", b".htaccess", false));
        assert!(filter.ignores(b"/a/", b".git", true));
        assert!(filter.ignores(b"/a/b/", b"app.map", false));
        assert!(!filter.ignores(b"/a/b/", b"keep.map", false));
    }

    #[test]
    fn slashes_anchor_a_glob_or_limit_it_to_folders() {
        let filter = filter(&[(Exclude, "/top"), (Exclude, "a/*.txt"), (Exclude, "drafts/")]);
        assert!(filter.ignores(b"/", b"top", false) && !filter.ignores(b"/a/", b"top", false));
        assert!(filter.ignores(b"/a/", b"x.txt", false) && !filter.ignores(b"/a/b/", b"x.txt", false));
        assert!(filter.ignores(b"/a/", b"drafts", true) && !filter.ignores(b"/a/", b"drafts", false));
    }
}
