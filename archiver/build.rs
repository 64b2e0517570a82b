//! Records what `kawipiko-archiver` is built from.

#[path = "../shared/build/mod.rs"]
mod facts;

fn main() -> facts::Result<()> {
    let archiver = facts::Program { name: "kawipiko-archiver", without: &[] };
    facts::describe(&[archiver], &["shared", "archiver"], &["man/kawipiko-archiver.1", "man/kawipiko-site.5"])
}
