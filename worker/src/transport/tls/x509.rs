//! Reads from a certificate what renewing it takes, which webpki does not show (RFC 5280, section 4.1).

use x509_parser::extensions::ParsedExtension;
use x509_parser::time::ASN1Time;

/// When a certificate is valid, and how its issuer knows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Issuance {
    /// In seconds since the epoch, as is the next. An earlier date gives 0.
    pub not_before: u64,
    pub not_after: u64,
    /// The content of the DER integer.
    pub serial: Vec<u8>,
    pub authority_key: Option<Vec<u8>>,
}

impl Issuance {
    /// Gives nothing if `der` is not a certificate.
    pub fn parse(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let seconds = |time: ASN1Time| time.timestamp().try_into().unwrap_or(0);
        let authority_key =
            certificate.iter_extensions().find_map(|extension| match extension.parsed_extension() {
                ParsedExtension::AuthorityKeyIdentifier(authority) => {
                    Some(authority.key_identifier.as_ref()?.0.to_vec())
                }
                _ => None,
            });
        Some(Self {
            not_before: seconds(certificate.validity().not_before),
            not_after: seconds(certificate.validity().not_after),
            serial: certificate.raw_serial().to_vec(),
            authority_key,
        })
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyIdMethod, KeyPair};
    use time::OffsetDateTime;

    use super::*;

    fn certificate(not_before: i64, not_after: i64, serial: &[u8]) -> Vec<u8> {
        let mut params = CertificateParams::new(["example.com".to_owned()]).unwrap();
        params.not_before = OffsetDateTime::from_unix_timestamp(not_before).unwrap();
        params.not_after = OffsetDateTime::from_unix_timestamp(not_after).unwrap();
        params.serial_number = Some(serial.to_vec().into());
        params.key_identifier_method = KeyIdMethod::PreSpecified(b"issuer".to_vec());
        params.use_authority_key_identifier_extension = true;
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().to_vec()
    }

    #[test]
    fn both_forms_of_time_are_read_with_the_serial_and_the_authoritys_key() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let (not_before, not_after) = (rng.i64(-1 << 30..1 << 32), rng.i64(0..1 << 36));
            let expected = Issuance {
                not_before: not_before.max(0) as u64,
                not_after: not_after as u64,
                // As in the example of RFC 9773, the sign byte belongs to it.
                serial: vec![0, 0x87, 0x65],
                authority_key: Some(b"issuer".to_vec()),
            };
            assert_eq!(Issuance::parse(&certificate(not_before, not_after, &[0x87, 0x65])), Some(expected));
        }
    }

    #[test]
    fn damage_is_refused_or_read_without_a_panic() {
        let (whole, mut rng) = (certificate(0, 1 << 32, &[1]), fastrand::Rng::with_seed(2));
        for length in 0..whole.len() {
            assert_eq!(Issuance::parse(&whole[..length]), None);
        }
        let refused = (0..5000).filter(|_| {
            let mut damaged = whole.clone();
            damaged[rng.usize(..whole.len())] = rng.u8(..);
            Issuance::parse(&damaged).is_none()
        });
        assert!(refused.count() > 100);
    }
}
