//! The first stage of a pack: decides all that the archive will hold. The later stages only read the plan.

pub(crate) mod dictionary;
pub(crate) mod files;
pub(crate) mod headers;
pub(crate) mod kept;

use foldhash::HashSet;
use shared::archive::History;
use shared::cli::Result;
use shared::pattern::Tree;

use self::dictionary::SiteDictionary;
use self::files::Files;
use self::headers::{HeaderPolicy, is_encoded};
use self::kept::{Kept, KeptFile};
use crate::body::delta;
use crate::body::live::{self, Live};
use crate::encode::Encoder;
use crate::load::Loader;
use crate::options::Options;
use crate::rules::route::Route;
use crate::site::compose;
use crate::site::listing::Format;
use crate::sources::walk::{Folder, Source};

pub(crate) struct Plan<'a> {
    pub options: &'a Options,
    pub files: &'a Files<'a>,
    pub headers: HeaderPolicy<'a>,
    pub kept: Kept<'a>,
    pub dictionary: Option<SiteDictionary<'a>>,
    script: Option<&'a Live>,
    listings: Vec<Listing<'a>>,
    /// The files that an exact rule serves with a `Content-Encoding`. They are never compressed.
    pub encoded: HashSet<Source<'a>>,
}

/// Something that has a body in the archive.
#[derive(Clone, Copy)]
pub(crate) enum Resource<'a> {
    File(Source<'a>),
    Kept(&'a KeptFile<'a>),
    Dictionary(&'a SiteDictionary<'a>),
    /// That of `--live`.
    Script(&'a Live),
    Listing(&'a Listing<'a>),
}

pub(crate) struct Listing<'a> {
    pub folder: &'a Folder,
    pub format: Format,
    paths: Vec<Vec<u8>>,
}

impl<'a> Plan<'a> {
    /// It reads some files: to choose a dictionary, and to see whether the site has changed at all.
    pub fn new(
        options: &'a Options,
        files: &'a Files<'a>,
        loader: &'a Loader<'a>,
        encoder: &Encoder,
    ) -> Result<Self> {
        let dictionary = options.release.dictionary.then(|| SiteDictionary::choose(files, loader, encoder));
        let dictionary = dictionary.transpose()?.flatten().filter(|it| files.is_free(it.path().as_bytes()));
        let headers = HeaderPolicy {
            options,
            rules: Tree::new(&files.rules.headers),
            routing: files.rules.routing,
            dictionary: dictionary.as_ref().map(SiteDictionary::path),
        };
        let encoded = files.rules.exact.iter().filter(|route| {
            route.file().is_some() && is_encoded(&headers.for_route(route, Some(&route.label()), None))
        });
        Ok(Self {
            options,
            files,
            encoded: encoded.filter_map(Route::file).collect(),
            headers,
            kept: Kept::choose(files, &options.filter, loader)?,
            dictionary,
            script: loader.editor.live.as_ref(),
            listings: options.listings.map(|format| listings(files, format)).unwrap_or_default(),
        })
    }

    /// In the order of the archive. The files are not copied into a list, as a site may have millions.
    pub fn resources(&self) -> impl Iterator<Item = Resource<'_>> + Send {
        let files = |are_assets| self.files.all().filter(move |&it| self.files.is_asset(it) == are_assets);
        (files(false).chain(files(true)).map(Resource::File))
            .chain(self.kept.files.iter().map(Resource::Kept))
            .chain(self.dictionary.iter().map(Resource::Dictionary))
            .chain(self.script.map(Resource::Script))
            .chain(self.listings.iter().map(Resource::Listing))
    }

    /// The decoded paths that `resource` answers. A file has none if only a rule serves it.
    pub fn paths(&self, resource: Resource) -> Vec<Vec<u8>> {
        match resource {
            Resource::File(source) => self.files.paths(source),
            Resource::Kept(file) => vec![file.path.into()],
            Resource::Dictionary(dictionary) => vec![dictionary.path().into()],
            Resource::Script(_) => vec![live::SCRIPT_PATH.into()],
            Resource::Listing(listing) => listing.paths.clone(),
        }
    }

    /// What the next pack needs to know of this one, but for the files that turn out to be mutable.
    pub fn history(&self) -> History {
        let mut history = History::default();
        history.kept = self.kept.files.iter().map(|file| (file.path.to_vec(), file.age)).collect();
        history.dictionary = self.dictionary.as_ref().map(|it| (it.path().into(), it.ratio));
        if self.options.release.is_on() {
            let recipes = self.options.methods.iter().map(|method| method.recipe());
            history.recipes = recipes.chain([delta::recipe().into()]).collect();
        }
        history
    }
}

impl Resource<'_> {
    /// About that of its content.
    pub fn size(self) -> u64 {
        match self {
            Self::File(source) => source.file.stamp.size,
            Self::Kept(file) => file.size(),
            Self::Dictionary(_) | Self::Script(_) => 0,
            Self::Listing(Listing { folder, .. }) => {
                100 * (folder.files.len() + folder.subfolders.len()) as u64
            }
        }
    }
}

/// One for each folder whose path, or its spelling in NFC, nothing else answers.
fn listings<'a>(files: &Files<'a>, format: Format) -> Vec<Listing<'a>> {
    let mut taken = HashSet::default();
    let listing = |folder: &'a Folder| {
        let twin = compose(&folder.path).filter(|path| files.inventory.folder(path).is_none());
        let paths = [folder.path.clone()].into_iter().chain(twin);
        let paths: Vec<_> = paths.filter(|path| files.is_free(path) && taken.insert(path.clone())).collect();
        (!paths.is_empty()).then_some(Listing { folder, format, paths })
    };
    files.inventory.folders.iter().filter_map(listing).collect()
}
