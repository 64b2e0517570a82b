//! Which names to get a certificate for, and from which authority.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use http::Uri;
use shared::cli::{Arguments, Error, Flag, Group, Result};
use worker::tls::Challenges;

pub const FLAGS: Group = Group {
    title: "Automatic certificates (without a bind flag: ports 80 and 443, and --redirect-https)",
    flags: &[
        Flag::value("domain", "NAME", "get and renew a certificate for this name; repeatable"),
        Flag::value("acme", "AUTHORITY", "letsencrypt, letsencrypt-staging or a URL; this accepts its terms"),
        Flag::value("acme-state", "DIR", "where to keep the account and the certificates"),
        Flag::value("acme-contact", "EMAIL", "an address to give the authority"),
        Flag::value("acme-root", "FILE", "the root that signs a private authority's own HTTPS"),
    ],
};

const AUTHORITIES: [(&str, &str); 2] = [
    ("letsencrypt", "https://acme-v02.api.letsencrypt.org/directory"),
    ("letsencrypt-staging", "https://acme-staging-v02.api.letsencrypt.org/directory"),
];

#[derive(Clone)]
pub struct Acme {
    /// Those of `--domain`. They are in lower case, sorted and distinct, so that the order of the flags does not matter.
    pub names: Vec<String>,
    pub directory: Uri,
    pub state: PathBuf,
    pub contact: Option<String>,
    pub root: Option<PathBuf>,
}

impl Acme {
    /// Gives nothing without `--domain`, unless there is a folder of sites and `--acme`.
    pub fn parse(arguments: &Arguments, has_folder: bool) -> Result<Option<Self>> {
        let mut names = arguments.values("domain", parse_name)?;
        names.sort();
        names.dedup();
        if names.is_empty() && (!has_folder || arguments.each(&["acme"]).is_empty()) {
            let needed = if has_folder { "--acme" } else { "--domain or --sites" };
            return match arguments.each(&["acme", "acme-state", "acme-contact", "acme-root"]).first() {
                Some((flag, _)) => Err(Error::usage(format_args!("--{flag} needs {needed}"))),
                None => Ok(None),
            };
        }
        if names.len() > Challenges::CAPACITY {
            return Err(Error::usage(format_args!("--domain takes at most {} names", Challenges::CAPACITY)));
        }
        let directory = arguments.value("acme", parse_authority)?.ok_or_else(|| {
            Error::usage(
                "--domain needs --acme, as in --acme letsencrypt, which accepts that authority's terms",
            )
        })?;
        let state = arguments.path("acme-state").ok_or_else(|| {
            Error::usage(
                "--acme needs --acme-state, a folder in which to keep the account and the certificate",
            )
        })?;
        let contact = arguments.value("acme-contact", parse_contact)?;
        Ok(Some(Self { names, directory, state, contact, root: arguments.path("acme-root") }))
    }

    /// Whether it is the authority whose limits for a domain are known.
    pub fn is_lets_encrypt(&self) -> bool {
        self.directory == AUTHORITIES[0].1
    }

    /// The authority's.
    pub fn port(&self) -> u16 {
        self.directory.port_u16().unwrap_or(443)
    }
}

pub fn parse_name(text: &str) -> Result<String, &'static str> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let is_label = |label: &str| {
        let is_plain = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        is_plain && (1..=63).contains(&label.len()) && label.trim_matches('-') == label
    };
    if name.starts_with("*.") {
        Err("a wildcard cannot be proved over HTTP; list the names, or give a certificate with --tls-bundle")
    } else if !name.is_ascii() {
        Err("write an international name in its xn-- form")
    } else if name.len() > 253 || !name.split('.').all(is_label) || name.parse::<Ipv4Addr>().is_ok() {
        Err("expected one name such as example.com, without a scheme or a port")
    } else {
        Ok(name)
    }
}

fn parse_authority(text: &str) -> Result<Uri, &'static str> {
    let text = AUTHORITIES.iter().find(|(name, _)| *name == text).map_or(text, |(_, url)| url);
    let is_sound = |url: &Uri| {
        let host = url.authority().map_or("", |authority| authority.as_str());
        url.scheme_str() == Some("https") && !host.trim_matches('.').is_empty() && !host.contains('@')
    };
    let url = text.parse().ok().filter(is_sound);
    url.ok_or("expected letsencrypt, letsencrypt-staging, or the https URL of an authority's directory")
}

fn parse_contact(text: &str) -> Result<String, &'static str> {
    let address = text.strip_prefix("mailto:").unwrap_or(text);
    let is_part = |part: &str| {
        !part.is_empty() && part.bytes().all(|it| it.is_ascii_graphic() && !b"@,?".contains(&it))
    };
    let is_sound = address.split_once('@').is_some_and(|(user, host)| is_part(user) && is_part(host));
    is_sound.then(|| address.to_owned()).ok_or("expected one address such as admin@example.com")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_accepted_is_one_that_tls_knows() {
        assert_eq!(parse_name("WWW.Example.com."), Ok("www.example.com".into()));
        let pieces = ["a", "B", "1", "-", ".", ".", "*", "_", ":", "/", "é", "xn--", " "];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text = (0..rng.usize(..7)).map(|_| rng.choice(pieces).unwrap()).collect::<String>() + "z";
            if let Ok(name) = parse_name(&text) {
                assert!(rustls::pki_types::DnsName::try_from(name.as_str()).is_ok(), "{text}");
                assert_eq!(parse_name(&name), Ok(name));
            }
        }
    }

    #[test]
    fn an_authority_is_a_known_name_or_an_https_url() {
        assert_eq!(parse_authority("letsencrypt-staging").unwrap(), AUTHORITIES[1].1);
        assert_eq!(parse_authority("https://[::1]:14000/dir").unwrap().port_u16(), Some(14000));
        for text in
            ["letsencrypt2", "http://localhost/dir", "https://", "https://../", "https://a@localhost/"]
        {
            assert!(parse_authority(text).is_err(), "{text}");
        }
    }
}
