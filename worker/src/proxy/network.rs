//! A range of IP addresses, written in CIDR notation.

use std::net::IpAddr;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    address: IpAddr,
    prefix_length: u32,
}

impl Network {
    /// An IPv6 network holds no IPv4 address, not even in its mapped form.
    pub fn contains(&self, address: IpAddr) -> bool {
        let common_bits = match (self.address, address.to_canonical()) {
            (IpAddr::V4(ours), IpAddr::V4(theirs)) => (ours.to_bits() ^ theirs.to_bits()).leading_zeros(),
            (IpAddr::V6(ours), IpAddr::V6(theirs)) => (ours.to_bits() ^ theirs.to_bits()).leading_zeros(),
            _ => return false,
        };
        common_bits >= self.prefix_length
    }
}

impl FromStr for Network {
    type Err = &'static str;

    /// An address without a length stands for itself alone.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (address, length) =
            text.split_once('/').map_or((text, None), |(address, it)| (address, Some(it)));
        let address: IpAddr = address
            .parse()
            .map_err(|_| "expected one address or network, such as 127.0.0.1 or 10.0.0.0/8")?;
        if address != address.to_canonical() {
            return Err("write an IPv4 address in its own form");
        }
        let bits = if address.is_ipv4() { 32 } else { 128 };
        let prefix_length = length.map_or(Some(bits), |length| length.parse().ok().filter(|&it| it <= bits));
        Ok(Self { address, prefix_length: prefix_length.ok_or("the length is at most 32, or 128 for IPv6")? })
    }
}
