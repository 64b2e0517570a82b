//! Reads from a certificate what renewing it takes, which webpki does not show (RFC 5280, section 4.1).

use time::{Date, Month};
use yasna::tags::{TAG_GENERALIZEDTIME, TAG_UTCTIME};
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, Tag};

const AUTHORITY_KEY_IDENTIFIER: &[u64] = &[2, 5, 29, 35];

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
        let certificate = yasna::parse_der(der, |reader| {
            reader.read_sequence(|fields| {
                let issuance = read_body(fields.next())?;
                let (_algorithm, _signature) = (fields.next().read_der()?, fields.next().read_der()?);
                Ok(issuance)
            })
        });
        certificate.ok()
    }
}

fn read_body(reader: BERReader) -> ASN1Result<Issuance> {
    reader.read_sequence(|fields| {
        let _version = fields.read_optional(|field| field.read_tagged(Tag::context(0), |it| it.read_u8()))?;
        let serial = fields.next().read_tagged_der()?.value().to_vec();
        let (_algorithm, _issuer) = (fields.next().read_der()?, fields.next().read_der()?);
        let (not_before, not_after) =
            fields.next().read_sequence(|times| Ok((read_time(times.next())?, read_time(times.next())?)))?;
        let mut authority_key = None;
        while let Some(field) = fields.read_optional(|field| field.read_tagged_der())? {
            if field.tag() == Tag::context(3) {
                authority_key = yasna::parse_der(field.value(), read_authority_key).unwrap_or_default();
            }
        }
        Ok(Issuance { not_before, not_after, serial, authority_key })
    })
}

fn read_authority_key(extensions: BERReader) -> ASN1Result<Option<Vec<u8>>> {
    let extensions = extensions.collect_sequence_of(|extension| {
        extension.read_sequence(|fields| {
            let name = fields.next().read_oid()?;
            let _is_critical = fields.read_optional(|field| field.read_bool())?;
            Ok((name, fields.next().read_bytes()?))
        })
    })?;
    let Some((_, value)) = extensions.iter().find(|(name, _)| name.components() == AUTHORITY_KEY_IDENTIFIER)
    else {
        return Ok(None);
    };
    let fields = yasna::parse_der(value, |value| value.collect_sequence_of(|field| field.read_tagged_der()))?;
    Ok(fields.iter().find(|field| field.tag() == Tag::context(0)).map(|field| field.value().to_vec()))
}

fn read_time(reader: BERReader) -> ASN1Result<u64> {
    let time = reader.read_tagged_der()?;
    let century: &[u8] = match (time.tag(), time.value()) {
        (TAG_GENERALIZEDTIME, _) => b"",
        (TAG_UTCTIME, [b'5'..=b'9', ..]) => b"19",
        (TAG_UTCTIME, _) => b"20",
        _ => return Err(ASN1Error::new(ASN1ErrorKind::Invalid)),
    };
    seconds(&[century, time.value()].concat()).ok_or(ASN1Error::new(ASN1ErrorKind::Invalid))
}

/// Reads `YYYYMMDDHHMMSSZ`.
fn seconds(text: &[u8]) -> Option<u64> {
    let digits = text.strip_suffix(b"Z").filter(|it| it.len() == 14 && it.iter().all(u8::is_ascii_digit))?;
    let [century, year, month, day, hour, minute, second] =
        std::array::from_fn(|pair| (digits[2 * pair] - b'0') * 10 + (digits[2 * pair + 1] - b'0'));
    let year = i32::from(century) * 100 + i32::from(year);
    let date = Date::from_calendar_date(year, Month::try_from(month).ok()?, day).ok()?;
    Some(date.with_hms(hour, minute, second).ok()?.assume_utc().unix_timestamp().try_into().unwrap_or(0))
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
