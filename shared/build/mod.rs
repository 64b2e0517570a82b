//! Gathers the facts that `shared::this_build!` embeds. The crates that hold programs include this module in
//! their build scripts. It needs neither git nor a network, and equal sources give equal bytes.

mod packages;
mod sbom;
mod sources;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// One program of the crate that is being built.
pub struct Program {
    pub name: &'static str,
    /// The crate's direct dependencies that this program does not use.
    pub without: &'static [&'static str],
}

/// Describes `programs`, which are built from the workspace's `crates` and the files or folders in `manual`.
pub fn describe(programs: &[Program], crates: &[&str], manual: &[&str]) -> Result<()> {
    let root = Path::new(&env::var_os("CARGO_MANIFEST_DIR").ok_or("run this through cargo")?).join("..");
    let output = PathBuf::from(env::var_os("OUT_DIR").ok_or("run this through cargo")?);
    let sources = sources::Sources::read(&root, crates, manual)?;
    let checksums = sources.checksums();
    fs::write(output.join("sources.md5"), &checksums)?;
    fs::write(output.join("sources.cpio.gz"), sources.cpio()?)?;

    let graph = packages::Graph::resolve(&root, crates)?;
    let version = env::var("CARGO_PKG_VERSION")?;
    let compiler = Command::new(env::var("RUSTC")?).arg("--version").output()?.stdout;
    let details = format!(
        "target: {} ({})\ncompiler: {}\nsources: {}\n",
        env::var("TARGET")?,
        env::var("PROFILE")?,
        String::from_utf8(compiler)?.trim(),
        sources::md5(checksums.as_bytes()),
    );
    for Program { name, without } in programs {
        let bill = sbom::Bill::new(name, &graph, without);
        fs::write(output.join(format!("{name}.version.txt")), format!("{name} {version}\n{details}"))?;
        fs::write(output.join(format!("{name}.sbom.txt")), bill.text())?;
        fs::write(output.join(format!("{name}.sbom.json")), bill.cyclone_dx()?)?;
    }
    Ok(())
}
