//! The PROXY header, and the headers by which a trusted proxy names the client, the scheme and a prefix.
#![no_main]

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;

use kawipiko_fuzz::{Answer, Question, site, text};
use worker::proxy::Proxies;
use worker::proxy::header::{self, Error};
use worker::{Field, Kind, Peer, Request, Version};

const HEADER_WORDS: &str = "PROXY |TCP4 |TCP6 |UNKNOWN|192.0.2.1 |::1 |::ffff:1.2.3.4 |65535|443|\r\n|\
    \r\n\r\n\0\r\nQUIT\n|\x21\x11\0|\x21\x21\0|\x20\0\0|\x20\0\x01\x01|\0\0\0\0";
const FIELD_WORDS: &str = "for=|proto=|host=|https|http|, |\"|\\\"|127.0.0.1|10.0.0.1|198.51.100.1|[::1]|:80|\
    unknown|//|/..|%2f|%5c|%0d%0a|b.test|é";

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

static PROXIES: LazyLock<Proxies> = LazyLock::new(site::proxies);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check_header(&text::expand(input, HEADER_WORDS));
    let mut value = text::expand(input, FIELD_WORDS);
    // No protocol lets these into a field.
    value.retain(|byte| !b"\0\r\n".contains(byte));
    check_client(&value);
    check_prefix(&value);
});

/// The verdict does not depend on how the input arrives, or on what follows the header.
fn check_header(input: &[u8]) {
    let whole = header::parse(input);
    let mut verdicts = (0..input.len().min(300)).map(|length| header::parse(&input[..length]));
    assert!(verdicts.find(|verdict| *verdict != Err(Error::Incomplete)).is_none_or(|first| first == whole));
    match whole {
        Ok(ref found) => {
            assert_eq!(header::parse(&input[..found.length - 1]), Err(Error::Incomplete));
            assert_eq!(header::parse(&input[..found.length]), whole);
        }
        Err(Error::Incomplete) => assert!(input.len() < header::MAX_LENGTH),
        Err(Error::Malformed) => {}
    }
}

/// Whatever a client sends, what its proxy appends decides. From a stranger nothing counts.
fn check_client(sent: &[u8]) {
    let client = |peer: &Peer, fields: &[(Field, &[u8])]| {
        let mut request = Request::new(Version::Http11);
        fields.iter().for_each(|&(field, value)| request.add(field, value));
        let client = PROXIES.client(&request, peer);
        (client.address.ip(), client.kind)
    };
    let forged = [Field::Forwarded, Field::XForwardedFor, Field::XForwardedProto].map(|field| (field, sent));
    let appended: [(_, &[u8]); 3] = [
        (Field::Forwarded, b"for=\"192.0.2.1:1\";proto=http"),
        (Field::XForwardedFor, b"192.0.2.1"),
        (Field::XForwardedProto, b"http"),
    ];
    assert_eq!(client(&site::PEER, &[forged[0], appended[0]]), (CLIENT, Kind::Plain));
    assert_eq!(client(&site::PEER, &[forged, appended].concat()), (CLIENT, Kind::Plain));
    assert_eq!(
        client(&Peer { address: (CLIENT, 1).into(), kind: Kind::Plain }, &forged),
        (CLIENT, Kind::Plain)
    );
    for field in forged {
        assert!(!client(&site::PEER, &[field]).0.is_unspecified());
    }
}

/// `Answer` checks that no header is injected.
fn check_prefix(prefix: &[u8]) {
    let fields = [(":method", &b"GET"[..]), (":path", b"/base/exact"), ("x-forwarded-prefix", prefix)];
    let question = Question(fields.map(|(name, value)| (name.into(), value.into())).into());
    let answer = Answer::to(&question, &mut site::proxied_handler());
    let location = answer.get("location").unwrap();
    assert!(location.starts_with('/') && !location.starts_with("//"), "{location}");
    assert!(location.ends_with("/base/page") && !location.contains(['?', '#']), "{location}");
}
