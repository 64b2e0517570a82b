//! What a program knows about the build that made it. The code in `shared/build/` gathers it.

/// The facts of one build of one program.
///
/// They are generated in the crate that holds the program and passed down as data, so that an edit recompiles
/// nothing that it would not have recompiled anyway.
#[derive(Debug)]
pub struct Build {
    /// The name and version, then a line each for the target, the compiler and the sources' digest.
    pub version: &'static str,
    /// The packages that the program is made of, as text.
    pub sbom_text: &'static str,
    /// The same in CycloneDX.
    pub sbom_json: &'static str,
    /// The source files, as `md5sum` lists them.
    pub sources_md5: &'static str,
    /// The source files themselves, as a gzipped cpio archive.
    pub sources_cpio: &'static [u8],
}

/// The `&'static` [`Build`] of the program that is being compiled.
#[macro_export]
macro_rules! this_build {
    () => {{
        static BUILD: $crate::about::Build = $crate::about::Build {
            version: include_str!($crate::this_build!("version.txt")),
            sbom_text: include_str!($crate::this_build!("sbom.txt")),
            sbom_json: include_str!($crate::this_build!("sbom.json")),
            sources_md5: include_str!(concat!(env!("OUT_DIR"), "/sources.md5")),
            sources_cpio: include_bytes!(concat!(env!("OUT_DIR"), "/sources.cpio.gz")),
        };
        &BUILD
    }};
    ($file:literal) => {
        concat!(env!("OUT_DIR"), "/", env!("CARGO_BIN_NAME"), ".", $file)
    };
}
