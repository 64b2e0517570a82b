//! Loads certificates from real files and shakes hands with them in memory.

use std::path::{Path, PathBuf};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ClientConnection, Connection, HandshakeKind, NamedGroup, RootCertStore, ServerConnection,
    SupportedProtocolVersion,
};
use tempfile::TempDir;

use super::*;

/// A root and an intermediate that issue certificates into a temporary folder.
struct Authority {
    root: CertifiedIssuer<'static, KeyPair>,
    intermediate: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    fn new() -> Self {
        let params = |name: &str| {
            let mut params = CertificateParams::default();
            params.distinguished_name.push(DnType::CommonName, name);
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params
        };
        let root = CertifiedIssuer::self_signed(params("root"), new_key()).unwrap();
        let intermediate = CertifiedIssuer::signed_by(params("intermediate"), new_key(), &root).unwrap();
        Self { root, intermediate, folder: TempDir::new().unwrap() }
    }

    fn issue(&self, name: &str, key: &KeyPair) -> rcgen::Certificate {
        CertificateParams::new([name.to_owned()]).unwrap().signed_by(key, &self.intermediate).unwrap()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        std::fs::write(&path, contents).unwrap();
        path
    }

    fn load(&self, bundle: impl AsRef<[u8]>) -> Result<Certificate, CertificateError> {
        let path = self.write("bundle.pem", bundle);
        Certificate::load(&path, &path)
    }

    fn certificate(&self, name: &str, key: &KeyPair) -> Certificate {
        self.load(self.issue(name, key).pem() + &self.intermediate.pem() + &key.serialize_pem()).unwrap()
    }
}

fn new_key() -> KeyPair {
    KeyPair::generate().unwrap()
}

fn server(certificates: &[Certificate]) -> Tls {
    Tls::new(certificates, Protocols::Both, Tickets::new().unwrap())
}

fn client_with(
    provider: CryptoProvider,
    version: &'static SupportedProtocolVersion,
    root: &CertificateDer,
) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add(root.clone()).unwrap();
    let builder = ClientConfig::builder_with_provider(Arc::new(provider));
    builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots).with_no_client_auth()
}

fn client(version: &'static SupportedProtocolVersion, root: &CertificateDer) -> ClientConfig {
    client_with(provider::default_provider(), version, root)
}

/// Returns the client's side of the connection.
fn shake_hands(client: &ClientConfig, host: &'static str, server: &Tls) -> Result<Connection, rustls::Error> {
    fn deliver(from: &mut Connection, to: &mut Connection) -> Result<(), rustls::Error> {
        let mut flight = Vec::new();
        while from.write_tls(&mut flight).unwrap() > 0 {}
        let mut unread = flight.as_slice();
        while !unread.is_empty() {
            to.read_tls(&mut unread).unwrap();
            to.process_new_packets()?;
        }
        Ok(())
    }
    let client = ClientConnection::new(Arc::new(client.clone()), host.try_into().unwrap())?;
    let mut client = Connection::from(client);
    let mut server = Connection::from(ServerConnection::new(server.tcp.clone())?);
    while client.wants_write() {
        deliver(&mut client, &mut server)?;
        deliver(&mut server, &mut client)?;
    }
    assert!(!client.is_handshaking());
    Ok(client)
}

#[test]
fn a_bundle_loads_in_any_order_and_text_form() {
    let (authority, key) = (Authority::new(), new_key());
    let leaf = authority.issue("a.test", &key);
    let chain = [leaf.der(), authority.intermediate.der(), authority.root.der()].map(Clone::clone);
    let mut sections =
        [leaf.pem(), leaf.pem(), authority.intermediate.pem(), authority.root.pem(), key.serialize_pem()];
    let forms: [fn(&str) -> Vec<u8>; 8] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\n    ").into(),
        |text| text.trim_end().into(),
        |text| format!("Bag Attributes\n  friendlyName: café\n\n{text}\nthe end\n").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        random.shuffle(&mut sections);
        let bundle: Vec<u8> = sections.iter().flat_map(|text| random.choice(forms).unwrap()(text)).collect();
        assert_eq!(authority.load(bundle).unwrap().0.cert, chain);
    }
}

#[test]
fn an_error_names_the_file_and_the_cause() {
    let (authority, key) = (Authority::new(), new_key());
    let (leaf, key_text) = (authority.issue("a.test", &key).pem(), key.serialize_pem());
    let (public, private) = (authority.write("public.pem", &leaf), authority.write("private.pem", &key_text));
    let expect = |result: Result<Certificate, CertificateError>, file: &Path, cause: &str| {
        let message = result.unwrap_err().to_string();
        assert!(
            message.starts_with(&format!("{}: ", file.display())) && message.contains(cause),
            "{message}"
        );
    };
    Certificate::load(&public, &private).unwrap();

    let missing = authority.folder.path().join("missing.pem");
    expect(Certificate::load(&public, &missing), &missing, "No such file");
    expect(Certificate::load(&private, &public), &private, "holds no certificate");

    let traditional = "KEY-----\nProc-Type: 4,ENCRYPTED\nDEK-Info: AES-128-CBC,00\n\n";
    let keys: [(Vec<u8>, &str); 9] = [
        (leaf.clone().into(), "holds no private key"),
        (Vec::new(), "holds no private key"),
        (
            new_key().serialize_pem().into(),
            &format!("does not match any certificate in {}", public.display()),
        ),
        (key_text.replace("PRIVATE", "ENCRYPTED PRIVATE").into(), "is encrypted"),
        (key_text.replacen("KEY-----\n", traditional, 1).into(), "is encrypted"),
        ((new_key().serialize_pem() + &key_text).into(), "several private keys"),
        (leaf.replace("CERTIFICATE", "DSA PRIVATE KEY").into(), "unsupported kind"),
        (key.serialize_der(), "not in PEM form"),
        (vec![b'\n'; 2 << 20], "too large"),
    ];
    for (contents, cause) in keys {
        let wrong = authority.write("wrong.pem", contents);
        expect(Certificate::load(&public, &wrong), &wrong, cause);
    }
    for chain in [leaf.clone() + &leaf[..100], key_text.replace("PRIVATE KEY", "CERTIFICATE")] {
        let wrong = authority.write("wrong.pem", chain);
        expect(Certificate::load(&wrong, &private), &wrong, "damaged");
    }
}

#[test]
fn the_host_chooses_an_exact_name_then_a_wildcard_then_the_first() {
    let authority = Authority::new();
    let certificates =
        ["default.test", "*.a.test", "WWW.a.test"].map(|name| authority.certificate(name, &new_key()));
    let (server, mut client) = (server(&certificates), client(&TLS13, authority.root.der()));
    for (host, expected) in [("default.test", 0), ("img.a.test", 1), ("www.A.test", 2)] {
        let connection = shake_hands(&client, host, &server).unwrap();
        assert_eq!(connection.peer_certificates().unwrap(), certificates[expected].0.cert, "{host}");
    }
    for host in ["a.test", "deep.img.a.test", "other.test"] {
        let error = shake_hands(&client, host, &server).unwrap_err().to_string();
        assert!(error.contains("only valid for") && error.contains("default.test"), "{host}: {error}");
    }
    client.enable_sni = false;
    shake_hands(&client, "default.test", &server).unwrap();
}

#[test]
fn a_client_without_ecdsa_gets_the_rsa_certificate_of_the_same_host() {
    let authority = Authority::new();
    let keys = [new_key(), KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap()];
    let certificates = keys.map(|key| authority.certificate("a.test", &key));
    let cipher_suites = vec![cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256];
    let rsa_only = CryptoProvider { cipher_suites, ..provider::default_provider() };
    let clients = [client(&TLS12, authority.root.der()), client_with(rsa_only, &TLS12, authority.root.der())];
    for (client, expected) in clients.iter().zip(&certificates) {
        let connection = shake_hands(client, "a.test", &server(&certificates)).unwrap();
        assert_eq!(connection.peer_certificates().unwrap(), expected.0.cert);
    }
}

#[test]
fn a_self_signed_session_resumes_on_any_configuration_with_the_same_tickets() {
    for algorithm in [Algorithm::P256, Algorithm::Rsa, Algorithm::Ed25519] {
        let certificates = [Certificate::self_signed(algorithm).unwrap()];
        for version in [&TLS12, &TLS13] {
            let client = client(version, &certificates[0].0.cert[0]);
            let connect = |tickets| {
                let server = Tls::new(&certificates, Protocols::Both, tickets);
                shake_hands(&client, "localhost", &server).unwrap().handshake_kind().unwrap()
            };
            let tickets = Tickets::new().unwrap();
            assert_ne!(connect(tickets), HandshakeKind::Resumed);
            for _ in 0..3 {
                tickets.rotate().unwrap();
                assert_eq!(connect(tickets), HandshakeKind::Resumed, "{algorithm:?} {version:?}");
            }
            assert_ne!(connect(Tickets::new().unwrap()), HandshakeKind::Resumed);
        }
    }
}

#[test]
fn a_client_that_prefers_x25519_gets_it_without_a_retry() {
    let certificates = [Certificate::self_signed(Algorithm::P256).unwrap()];
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    let provider = CryptoProvider { kx_groups, ..provider::default_provider() };
    let client = client_with(provider, &TLS13, &certificates[0].0.cert[0]);
    let connection = shake_hands(&client, "127.0.0.1", &server(&certificates)).unwrap();
    assert_eq!(connection.handshake_kind(), Some(HandshakeKind::Full));
    assert_eq!(connection.negotiated_key_exchange_group().unwrap().name(), NamedGroup::X25519);
    assert_eq!(connection.negotiated_cipher_suite(), Some(cipher_suite::TLS13_AES_128_GCM_SHA256));
}
