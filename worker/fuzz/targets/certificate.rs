//! What an ACME authority sends as a certificate: its PEM, and the dates and identifiers in its DER.
#![no_main]

use std::sync::LazyLock;

use worker::tls::{Algorithm, Certificate, Issuance};

/// A whole certificate, and the text of its key.
static SAMPLE: LazyLock<(Vec<u8>, String)> = LazyLock::new(|| {
    let mut sections = pem::parse_many(Algorithm::P256.self_signed_pem(&["a.test".into()]).unwrap()).unwrap();
    (sections.remove(0).into_contents(), sections[0].to_string())
});

// Each edit is a position, how many bytes to take out there, and what to put in.
libfuzzer_sys::fuzz_target!(|edits: Vec<(u16, u8, &[u8])>| {
    let (mut der, key) = SAMPLE.clone();
    for (position, removed, inserted) in edits {
        let start = usize::from(position) % (der.len() + 1);
        der.splice(start..der.len().min(start + usize::from(removed % 16)), inserted.iter().copied());
    }

    let issuance = Issuance::parse(&der);
    if let Some(issuance) = &issuance {
        // The end of the year 9999.
        assert!(issuance.not_before.max(issuance.not_after) < 253_402_300_800);
        assert!(memchr::memmem::find(&der, &issuance.serial).is_some());
    }
    let bundle = pem::Pem::new("CERTIFICATE", der).to_string() + &key;
    if let Ok(certificate) = Certificate::from_pem(&bundle, "fuzz".as_ref()) {
        assert_eq!(certificate.issuance(), issuance);
        assert!(certificate.names().iter().all(|name| name.bytes().all(|byte| byte.is_ascii_graphic())));
    }
});
