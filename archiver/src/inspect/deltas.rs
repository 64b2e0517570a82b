//! Checks that every delta, given its dictionary, expands to the content of its file.

use foldhash::{HashMap, HashSet};
use sha2::{Digest as _, Sha256};
use shared::archive::{Archive, Digest, Error, dcz};

use super::item::{Item, items};
use crate::body::delta;

/// A sentence for each fault found.
pub(super) fn check(archive: &Archive) -> Result<Vec<String>, Error> {
    let mut wanted: HashSet<&Digest> = HashSet::default();
    for item in items(archive) {
        wanted.extend(item?.deltas.iter().filter_map(|delta| dcz::dictionary(delta.bytes)));
    }
    let files = items(archive).flatten().take_while(|_| !wanted.is_empty()).filter_map(|item| item.file);
    let dictionaries: HashMap<_, _> =
        files.filter_map(|file| Some((file.digest().ok().filter(|it| wanted.contains(it))?, file))).collect();

    let check = |item: &Item, delta: &[u8]| {
        let dictionary = dcz::dictionary(delta).and_then(|digest| dictionaries.get(digest));
        let dictionary = dictionary.ok_or("its dictionary is not in the archive")?;
        let content = dictionary.content(delta::MAX_SIZE).and_then(|bytes| delta::expand(delta, &bytes));
        let digest: Digest = Sha256::digest(content.map_err(|_| "it cannot be expanded")?).into();
        let is_right = item.file.as_ref().is_some_and(|file| file.digest().is_ok_and(|it| it == digest));
        if is_right { Ok(()) } else { Err("it expands to other content") }
    };
    let (mut faults, mut seen) = (Vec::new(), HashSet::default());
    for item in items(archive).flatten() {
        let content = item.bodies.first().map(|body| body.bytes.as_ptr());
        for delta in item.deltas.iter().filter(|delta| seen.insert((content, delta.bytes.as_ptr()))) {
            faults.extend(
                check(&item, delta.bytes)
                    .err()
                    .map(|cause| format!("{}: a delta is wrong: {cause}", item.url())),
            );
        }
    }
    Ok(faults)
}

#[cfg(test)]
mod tests {
    use shared::archive::{Action, Encoding, Entry, Residence, Variant, Variants, Writer};
    use shared::headers::Headers;

    use super::*;
    use crate::body::content::Content;
    use crate::body::delta::Dictionary;
    use crate::body::effort::Strength;

    /// The faults of an archive with the files `old` and `new`, where the second has a delta from `from` to `to`.
    fn faults(from: &str, to: &str) -> Vec<String> {
        let content = |text: &str| Content::from_bytes(text.into(), None);
        let dictionary = Dictionary::predecessor(content(from).digest, from.as_bytes().into());
        let delta = Content::from_bytes(dictionary.compress(to.as_bytes(), Strength::Best).unwrap(), None);
        let file = tempfile::tempfile().unwrap();
        let mut writer = Writer::new(file.try_clone().unwrap()).unwrap();
        let headers = writer.headers(&Headers::default()).unwrap();
        for name in ["old", "new"] {
            let body = writer.body(&content(name).digest, name.as_bytes()).unwrap();
            let mut variants: Variants =
                [Variant { encoding: Encoding::Identity, body }].into_iter().collect();
            if name == "new" {
                variants.push_delta(writer.body(&delta.digest, &delta.part(0, 999).unwrap()).unwrap());
            }
            let entry = Entry::File(Action::Serve { status: 200, headers, variants });
            writer.entry(format!("/{name}").as_bytes(), &entry).unwrap();
        }
        writer.finish().unwrap();
        check(&Archive::from_file(file, Residence::Mapped).unwrap()).unwrap()
    }

    #[test]
    fn a_delta_with_a_right_digest_can_still_be_wrong() {
        assert_eq!(faults("old", "new"), [""; 0]);
        assert_eq!(faults("old", "other"), ["/new: a delta is wrong: it expands to other content"]);
        assert_eq!(faults("other", "new"), ["/new: a delta is wrong: its dictionary is not in the archive"]);
    }
}
