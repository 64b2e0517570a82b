//! The headers that flags add to every response, encoded once.

use shared::fields::{Dialect, Hpack, Http1, Qpack};
use shared::headers::{Block, Headers, SERVER_DEFAULTS};

use crate::http::request::Kind;
use crate::settings::Settings;

/// For plain listeners, and for those with TLS.
pub(crate) struct Defaults {
    plain: Choices,
    secure: Choices,
}

/// Header blocks: one with every default, and one for each, for paths that suppress some.
struct Choices {
    /// Taken out of its block, by [`Dialect::SLOT`].
    all: [Vec<u8>; 3],
    /// In the order of [`SERVER_DEFAULTS`].
    each: [Vec<u8>; SERVER_DEFAULTS.len()],
}

impl Defaults {
    pub fn new(settings: &Settings) -> Self {
        let values = |alt_svc| {
            [
                settings.security_headers.then_some("strict-origin-when-cross-origin"),
                settings.security_headers.then_some("nosniff"),
                settings.security_headers.then_some("1; mode=block"),
                settings.security_headers.then_some("sameorigin"),
                // Also on a plain listener, which may stand behind a proxy that speaks TLS.
                settings.tls_security_headers.then_some("max-age=31536000"),
                settings.tls_security_headers.then_some("upgrade-insecure-requests"),
                alt_svc,
            ]
        };
        Self { plain: Choices::new(values(None)), secure: Choices::new(values(settings.alt_svc.as_deref())) }
    }

    #[inline(always)]
    pub fn write<D: Dialect>(&self, listener: Kind, suppressed: u8, out: &mut Vec<u8>) {
        let choices = if listener == Kind::Tls { &self.secure } else { &self.plain };
        match suppressed {
            0 => out.extend_from_slice(&choices.all[D::SLOT]),
            _ => choices.write_all_but::<D>(suppressed, out),
        }
    }
}

impl Choices {
    fn new(values: [Option<&str>; SERVER_DEFAULTS.len()]) -> Self {
        let block = |bits: std::ops::Range<usize>| {
            let mut headers = Headers::default();
            for (name, value) in bits.filter_map(|bit| Some((SERVER_DEFAULTS[bit], values[bit]?))) {
                headers.set(name, value);
            }
            headers.encode()
        };
        let all = block(0..values.len());
        let all = Block(&all);
        Self {
            all: [all.fields::<Http1>(true), all.fields::<Hpack>(true), all.fields::<Qpack>(true)]
                .map(Vec::from),
            each: std::array::from_fn(|bit| block(bit..bit + 1)),
        }
    }

    #[inline(never)]
    fn write_all_but<D: Dialect>(&self, suppressed: u8, out: &mut Vec<u8>) {
        for (_, block) in self.each.iter().enumerate().filter(|(bit, _)| suppressed & 1 << bit == 0) {
            out.extend_from_slice(Block(block).fields::<D>(true));
        }
    }
}
