//! What is believed of whom.

use super::header::{self, Error, Header};
use super::*;
use crate::{Field, Version};

const BINARY: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

fn proxies() -> Proxies {
    Proxies::new(["10.0.0.0/8", "fd00::1"].map(|network| network.parse().unwrap()).into(), false)
}

/// The client's address and scheme, for a request with these headers from `peer`.
fn client(peer: &str, headers: &[(&str, &[u8])]) -> String {
    let mut request = Request::new(Version::Http11);
    headers.iter().for_each(|(name, value)| request.add(Field::named(name.as_bytes()).unwrap(), value));
    let peer = Peer { address: (peer.parse::<IpAddr>().unwrap(), 1).into(), kind: Kind::Plain };
    let client = proxies().client(&request, &peer);
    format!("{} {}", client.address.ip(), if client.kind == Kind::Tls { "https" } else { "http" })
}

#[test]
fn a_network_holds_the_addresses_of_its_family_that_share_its_prefix() {
    let holds = |network: &str, ip: &str| network.parse::<Network>().unwrap().contains(ip.parse().unwrap());
    assert!(holds("0.0.0.0/0", "255.0.0.1") && holds("10.1.2.3/8", "::ffff:10.9.9.9") && holds("::1", "::1"));
    assert!(
        !holds("::/0", "10.0.0.1") && !holds("::/64", "::ffff:10.0.0.1") && !holds("10.0.0.1", "10.0.0.0")
    );
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let (bits, length, flipped) = (rng.u32(..), rng.u32(..=32), rng.u32(..32));
        let [ours, theirs] = [bits, bits ^ (1 << 31 >> flipped)].map(Ipv4Addr::from_bits);
        assert_eq!(holds(&format!("{ours}/{length}"), &theirs.to_string()), flipped >= length);
    }
    for text in ["", "localhost", "10.0.0.0/33", "::/129", "10.0.0.0/", "10/8", "::ffff:10.0.0.1", "::1,::2"]
    {
        assert!(text.parse::<Network>().is_err(), "{text}");
    }
}

#[test]
fn the_client_is_the_last_address_that_no_trusted_proxy_owns() {
    for (list, expected) in [
        ("192.0.2.1", "192.0.2.1"),
        ("198.51.100.1, 192.0.2.1, 10.0.0.2,fd00::1", "192.0.2.1"),
        ("10.0.0.3, 10.0.0.2", "10.0.0.3"),
        ("192.0.2.1:4711,", "192.0.2.1"),
        ("[2001:db8::1]:4711", "2001:db8::1"),
        ("::ffff:192.0.2.1", "192.0.2.1"),
        ("192.0.2.1, unknown, 10.0.0.2", "10.0.0.2"),
        ("192.0.2.1, 0.0.0.0", "10.0.0.1"),
        ("", "10.0.0.1"),
    ] {
        assert_eq!(client("10.0.0.1", &[("x-forwarded-for", list.as_bytes())]), format!("{expected} http"));
    }
    let repeated: [(_, &[u8]); 2] = [("x-forwarded-for", b"198.51.100.1"), ("X-Forwarded-For", b"192.0.2.1")];
    assert_eq!(client("10.0.0.1", &repeated), "192.0.2.1 http");
}

#[test]
fn forwarded_gives_the_scheme_of_the_clients_own_hop() {
    for (value, expected) in [
        (r#"For="[2001:db8::17]:4711";Proto=HTTPS"#, "2001:db8::17 https"),
        ("for=192.0.2.1;proto=https;by=10.0.0.2, for=10.0.0.2;proto=http", "192.0.2.1 https"),
        ("for=198.51.100.1;proto=https, for=192.0.2.1", "192.0.2.1 http"),
        (r#"proto=https;for="192.0.2.1:_port""#, "192.0.2.1 https"),
        ("for=_hidden;proto=https", "10.0.0.1 https"),
        ("proto=https", "10.0.0.1 https"),
        (r#"for=192.0.2.1;host="a\",for=198.51.100.1;proto=https;b=\\""#, "192.0.2.1 http"),
    ] {
        assert_eq!(client("10.0.0.1", &[("forwarded", value.as_bytes())]), expected, "{value}");
    }
}

#[test]
fn the_x_headers_override_forwarded_and_mean_nothing_from_a_stranger() {
    let headers: [(_, &[u8]); 3] = [
        ("forwarded", b"for=198.51.100.1;proto=https"),
        ("x-forwarded-for", b"192.0.2.1, 10.0.0.2"),
        ("x-forwarded-proto", b"http, https, http"),
    ];
    assert_eq!(client("10.0.0.1", &headers[..2]), "192.0.2.1 http");
    assert_eq!(client("10.0.0.1", &headers), "192.0.2.1 https");
    assert_eq!(client("11.0.0.1", &headers), "11.0.0.1 http");
}

#[test]
fn nothing_that_the_client_sends_changes_what_its_proxy_appends() {
    let pieces =
        ["\"", "\\", ",", ";", "=", " ", "for=", "proto=https", "https", "10.0.0.9", "198.51.100.1", "["];
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..20_000 {
        let sent: String = (0..rng.usize(..10)).map(|_| rng.choice(pieces).unwrap()).collect();
        let with = |appended: &str| format!("{sent}, {appended}").into_bytes();
        let standard = with(r#"for="192.0.2.1:1";proto=http"#);
        assert_eq!(client("10.0.0.1", &[("forwarded", &standard)]), "192.0.2.1 http", "{sent}");
        let (list, schemes) = (with("192.0.2.1"), with("http"));
        let headers = [("x-forwarded-for", &*list), ("x-forwarded-proto", &schemes)];
        assert_eq!(client("10.0.0.1", &headers), "192.0.2.1 http", "{sent}");
    }
}

fn binary(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
    [BINARY, &[command, family], &(body.len() as u16).to_be_bytes(), body].concat()
}

/// A header, its addresses, and whether it tells of TLS.
type Example = (Vec<u8>, Option<[&'static str; 2]>, bool);

fn headers() -> Vec<Example> {
    let (v4, v6) = (Some(["192.0.2.1:258", "192.0.2.2:443"]), Some(["[::1]:258", "[::2]:443"]));
    let ports = [1, 2, 1, 187];
    let body = [[192, 0, 2, 1], [192, 0, 2, 2], ports].concat();
    let longest = format!("PROXY UNKNOWN {}\r\n", "f".repeat(91));
    vec![
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 258 443\r\n".into(), v4, false),
        (b"PROXY TCP6 ::1 ::2 258 443\r\n".into(), v6, false),
        (b"PROXY UNKNOWN\r\n".into(), None, false),
        (longest.into(), None, false),
        (binary(0x21, 0x11, &body), v4, false),
        (binary(0x21, 0x21, &[&1u128.to_be_bytes()[..], &2u128.to_be_bytes(), &ports].concat()), v6, false),
        (binary(0x21, 0x11, &[&body[..], &[4, 0, 0], &[0x20, 0, 5, 1, 0, 0, 0, 0]].concat()), v4, true),
        (binary(0x21, 0x11, &[&body[..], &[0x20, 0, 5, 0, 0, 0, 0, 0]].concat()), v4, false),
        (binary(0x21, 0x31, &[0; 216]), None, false),
        (binary(0x20, 0x11, &body), None, false),
        (binary(0x20, 0x00, b""), None, false),
    ]
}

#[test]
fn a_proxy_header_is_incomplete_until_its_last_byte_and_takes_no_more() {
    for (bytes, addresses, had_tls) in headers() {
        assert!((0..bytes.len()).all(|length| header::parse(&bytes[..length]) == Err(Error::Incomplete)));
        let addresses = addresses.map(|both| both.map(|address| address.parse().unwrap()).into());
        let expected = Header { length: bytes.len(), addresses, had_tls };
        assert_eq!(header::parse(&[&bytes[..], b"GET / HTTP/1.1\r\n"].concat()), Ok(expected));
    }
}

#[test]
fn a_bad_proxy_header_is_refused_as_soon_as_that_shows() {
    for bytes in [
        b"G".to_vec(),
        b"\x16".into(),
        b"PROXY TCP4 ::1 ::2 1 2\r\n".into(),
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n".into(),
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2 3\r\n".into(),
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1\r\n".into(),
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\nGET / HTTP/1.1\r\n".into(),
        format!("PROXY UNKNOWN {}", "f".repeat(93)).into(),
        binary(0x11, 0x11, &[0; 12]),
        binary(0x22, 0x11, &[0; 12]),
        binary(0x21, 0x41, &[0; 12]),
        binary(0x21, 0x11, &[0; 11]),
        binary(0x21, 0x11, &[&[0; 12][..], &[0x20, 0, 5, 1]].concat()),
        [BINARY, &[0x21, 0x11, 0xff, 0xff]].concat(),
    ] {
        assert_eq!(header::parse(&bytes), Err(Error::Malformed), "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_damaged_proxy_header_never_claims_more_than_there_is() {
    let mut rng = fastrand::Rng::with_seed(3);
    for (whole, ..) in headers().iter().cycle().take(20_000) {
        let mut bytes = whole.clone();
        (0..rng.usize(1..4)).for_each(|_| bytes[rng.usize(..whole.len())] = rng.u8(..));
        if let Ok(found) = header::parse(&bytes) {
            assert_eq!(header::parse(&bytes[..found.length]), Ok(found));
        }
    }
}
