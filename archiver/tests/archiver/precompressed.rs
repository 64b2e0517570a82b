//! `--include-precompressed`: files that a build tool has compressed itself.

use std::io::Write;

use shared::archive::Encoding::{Brotli, Gzip, Identity};

use crate::harness::{Project, assert_logged, prose};

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn brotli(text: &str) -> Vec<u8> {
    let mut encoder = brotli::CompressorWriter::new(Vec::new(), 4096, 2, 20);
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.into_inner()
}

#[test]
fn a_file_that_decodes_to_its_neighbour_is_that_encoding_of_it() {
    let text = prose(1, 20_000);
    let project = Project::with([("a.js", &text), ("b.js", &text), ("copy.js", &text)]);
    project.write("a.js.gz", gzip(&text));
    project.write("a.js.br", brotli(&text));
    project.write("b.js.gz", gzip(&text));
    assert_eq!(project.pack("").encodings("/a.js"), [Identity]);

    let packed = project.pack("--include-precompressed --compress brotli --compress-level 5");
    assert_eq!(
        packed.bodies("/a.js"),
        [(Identity, text.as_bytes()), (Gzip, &gzip(&text)), (Brotli, &brotli(&text))]
    );
    assert_eq!(packed.encodings("/b.js"), [Identity, Gzip, Brotli]);
    assert_eq!(packed.encodings("/copy.js"), [Identity, Brotli]);
    assert_eq!(packed.header("/a.js.gz", "Content-Encoding"), None);
    assert!(!packed.log.contains("warning"), "{}", packed.log);
}

#[test]
fn one_that_a_browser_would_decode_to_anything_else_gets_a_warning() {
    let text = prose(1, 20_000);
    let (start, end) = text.split_at(100);
    for (name, content) in [
        ("a.js.gz", gzip(&prose(2, 20_000))),
        ("a.js.gz", gzip(&format!("{text} "))),
        ("a.js.gz", [gzip(start), gzip(end)].concat()),
        ("a.js.gz", [gzip(&text), b"x".into()].concat()),
        ("a.js.gz", gzip(&text)[..200].into()),
        ("a.js.br", [brotli(&text), b"x".into()].concat()),
        ("a.js.br", gzip(&text)),
        ("a.js.br", Vec::new()),
    ] {
        let packed =
            Project::with([("a.js", text.as_bytes()), (name, &content)]).pack("--include-precompressed");
        assert_logged(&packed.log, &[&format!("site/{name}: not used, as it does not decode to site/a.js")]);
        assert_eq!(packed.encodings("/a.js"), [Identity]);
    }
}

#[test]
fn a_lone_script_is_sent_with_its_encoding_but_a_download_is_not() {
    let text = prose(1, 5_000);
    let files = [
        ("game.js.gz", gzip(&text), "text/javascript", Some("gzip")),
        ("game.wasm.br", brotli(&text), "application/wasm", Some("br")),
        ("game.data.br", brotli(&text), "application/octet-stream", Some("br")),
        ("source.tar.gz", gzip(&text), "application/gzip", None),
        ("sitemap.xml.gz", gzip(&text), "application/gzip", None),
        ("plain.css.gz", text.clone().into(), "application/gzip", None),
    ];
    let project = Project::with(files.iter().map(|(name, content, ..)| (name, content)));
    let packed = project.pack("--include-precompressed --compress gzip");
    for (name, content, media_type, encoding) in &files {
        let path = format!("/{name}");
        assert_eq!(packed.bodies(&path), [(Identity, &content[..])]);
        assert_eq!(packed.header(&path, "Content-Type").as_deref(), Some(*media_type));
        assert_eq!(packed.header(&path, "Content-Encoding").as_deref(), *encoding, "{name}");
    }
    assert_logged(&packed.log, &["site/plain.css.gz: is not in gzip"]);
}
